import json
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from perfsift.core.model import Profile
from perfsift.core.source import OtherTypeError
from perfsift.core.units import format_time
from perfsift.ingest import read_profiles
from perfsift.store import Store

T = 1_772_000_400


def sums(period, seed=0, jitter=0, stacks=30, samples=3000):
    rng, found = random.Random(seed), Counter()
    for step in rng.choices(range(stacks), [1 / (rank + 1) for rank in range(stacks)], k=samples):
        found[f"step{step}"] += round(period * rng.uniform(1 - jitter, 1 + jitter))
    return found


def folded(counts):
    return "".join(f"main;{step} {count}\n" for step, count in counts.items())


def table(*seconds):
    rows = (f"{T + at},main;{step},{count}\n" for at, counts in enumerate(seconds) for step, count in counts.items())
    return "time,stack,count\n" + "".join(rows)


def speedscope(weights, unit="none"):
    profile = {"type": "sampled", "unit": unit, "samples": [[at] for at in range(len(weights))]}
    frames = [{"name": name} for name in weights]
    return json.dumps({"shared": {"frames": frames}, "profiles": [profile | {"weights": [*weights.values()]}]})


@pytest.mark.parametrize("form", [folded, table, speedscope])
@pytest.mark.parametrize(
    ("period", "nanoseconds"), [(10_101_010, 10_101_010), (250_000, 250_000), (10_000, 10**7), (10, 10**7)]
)
def test_a_constant_period_gives_the_true_samples(saved, form, period, nanoseconds):
    [profile] = read_profiles(saved(form(sums(period))))
    assert {stack[-1]: count for stack, count in profile.merged().items()} == sums(1)
    assert profile.period_ns == nanoseconds


@pytest.mark.parametrize("form", [folded, table, speedscope])
@pytest.mark.parametrize(
    ("period", "jitter", "stacks", "least"), [(3e7, 0.3, 30, 75), (7e5, 0.3, 2000, 2700), (10_000, 0.05, 2000, 2700)]
)
def test_a_varying_period_never_gives_more_samples_than_were_taken(saved, form, period, jitter, stacks, least):
    counts = sums(period, jitter=jitter, stacks=stacks) + Counter(start=1, exec=217)
    [profile] = read_profiles(saved(form(counts)))
    assert least < profile.samples < 3000 * 1.03
    assert profile.samples * profile.period_ns == pytest.approx(counts.total() if period > 1e5 else 3e10, rel=0.02)


@pytest.mark.parametrize(
    "counts",
    [
        [1_234_567],
        [1_234_567, 1_234_567],
        [333_333],
        [6000, 4000],
        *([unit * share for share in (40, 25, 12, 10, 8, 5, 3, 2, 1)] for unit in (1000, 100_000)),
        [1_000_000, 500_000, 200_000],
        [1000 * rank for rank in range(1, 31)],
        [10_000_000 // rank + rank for rank in range(1, 31)],
        [round(random.Random(seed).gauss(mean, mean**0.5)) for seed in range(20) for mean in (10_000, 20_000)],
    ],
)
def test_large_or_round_counts_of_samples_stay(saved, counts):
    assert read_profiles(saved(folded(dict(enumerate(counts)))))[0].samples == sum(counts)


def test_small_varying_periods_are_doubted_until_the_file_says_what_they_are(saved, caplog):
    counts = sums(10_000, jitter=0.3)
    assert read_profiles(saved(folded(counts)))[0].samples == counts.total()
    assert "`# counts: periods`" in caplog.text
    assert 75 < read_profiles(saved("# counts: periods\n" + folded(counts)))[0].samples < 3000


def test_the_very_period_of_a_usual_rate_is_one_sample(saved):
    assert read_profiles(saved("main;work 10101010\n"))[0].samples == 1


@pytest.mark.parametrize(
    ("unit", "samples"), [("CPU samples", 3 * 10**7), ("cpu_samples", 3 * 10**7), ("samples", 3000)]
)
def test_a_file_may_say_that_it_counts_samples(saved, unit, samples):
    assert read_profiles(saved(f"# counts: {unit}\n" + folded(sums(10_000))))[0].samples == samples


@pytest.mark.parametrize("header", ["# counts: bytes", "#Counts=wall samples", "# a\n" * 9 + "// counts: objects"])
def test_a_file_that_says_that_it_counts_something_else_is_refused(saved, header):
    with pytest.raises(OtherTypeError, match=r"not CPU samples|not of CPU time"):
        read_profiles(saved(f"{header}\nmain;work 4096\n"))


def test_whole_milliseconds_off_a_clock_are_not_samples(saved):
    weights = {f"step{number}": 9 + number % 3 for number in range(60)}
    assert read_profiles(saved(speedscope(weights, "milliseconds")))[0].samples == 60


def test_austin_counts_microseconds(saved):
    lines = "".join(f"P1;T1;app.py:work:3 {1000 + number % 90}\n" for number in range(200))
    [profile] = read_profiles(saved(f"# austin: 3.6.0\n# interval: 1000\n# mode: cpu\n{lines}"))
    assert (profile.samples, profile.period_ns) == (208, 10**6)


@pytest.mark.parametrize(("period", "jitter", "stacks"), [(10_101_010, 0, 30), (3e7, 0.3, 600)])
def test_diff_passes_unchanged_periods_and_fails_slower_ones(perfsift, period, jitter, stacks):
    before, after = (sums(period, seed, jitter, stacks) for seed in (0, 1))
    for name, counts in {"a": before, "b": after, "c": after + Counter(step1=after["step1"])}.items():
        Path(name).write_text(folded(counts))
    assert [perfsift("diff", "a", other, "--fail-on-regression").status for other in "bc"] == [0, 3]


def test_a_table_of_periods_that_grows_or_was_stored_as_it_is_counts_once(perfsift):
    seconds = [sums(3e7, seed, 0.3, 2000, 300) for seed in range(3)]
    raw = Profile.from_counts({(T, ("main", step)): count for step, count in seconds[0].items()})
    Store(Path("store")).write("shop", [raw], 600)
    for length in (2, 3):
        Path("table").write_text(table(*seconds[:length]))
        stored, skipped = (
            int(line.split()[1]) for line in perfsift("ingest", "--service", "shop", "table").out.splitlines()
        )
        assert (stored, skipped) == pytest.approx((300, 300 * (length - 1)), rel=0.1)


@pytest.mark.parametrize(("period", "stated"), [(10_101_010, None), (10_101_010, 10_101_010), (10_000, None)])
def test_a_history_of_periods_that_was_stored_as_it_is_hides_no_later_rise(perfsift, period, stated):
    bins = {T + 600 * number: sums(period, number, stacks=8) for number in range(130)}
    for time in [*bins][85:]:
        bins[time]["step1"] *= 2
    counts = [((time, ("main", step)), count) for time, some in bins.items() for step, count in some.items()]
    Store(Path("store")).write("shop", [replace(Profile.from_counts(dict(counts[:560])), period_ns=stated)], 600)
    Path("table").write_text("time,stack,count\n" + "".join(f"{at},main;{s},{n}\n" for (at, (_, s)), n in counts[560:]))
    Path("pipeline.yaml").write_text("services: {shop: {scans: [{name: steps, history: 10h}]}}")
    perfsift("ingest", "--service", "shop", "table")
    perfsift("scan", "--as-of", format_time(T + 600 * 130))
    found = json.loads(perfsift("report", "--format", "json").out)["regressions"]
    assert [(one["subroutine"], one["started"]) for one in found] == [("step1", format_time(T + 600 * 85))]
