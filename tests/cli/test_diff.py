import json
import re
import subprocess
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from perfsift.cli import main
from perfsift.core.model import Profile
from perfsift.demo import STEPS, DemoRepository
from perfsift.ingest.folded import write_folded
from perfsift.profiler.recorder import Recorder
from perfsift.store import Store
from tests.needs import need_bpf

GATE = "--fail-on-regression"
START = 1_772_409_600  # 2026-03-02
SERVICE = {
    "main route": 2,
    "main route search": 3,
    "main route search rank": 12,
    "main route search match": 9,
    "main route search render": 4,
    "main route search render escape": 3,
    "main route cart": 2,
    "main route cart total": 10,
    "main route cart total tax": 6,
    "main route cart ship": 8,
    "main route cart render": 2,
    "main route page": 5,
    "main route page similar": 14,
    "main route page markup": 9,
    "main route page markup escape": 4,
    "main encode": 7,
}


def stack(path):
    return tuple(name.replace("@", " (") + ")" if "@" in name else f"{name} (app.py)" for name in path.split())


def changed(*replacements, **costs):
    """The service with parts of its paths replaced, and with other costs for the paths that end in these names."""
    service = {path: costs.get(path.split()[-1], cost) for path, cost in SERVICE.items()}
    for old, new in replacements:
        service = {path.replace(old, new): cost for path, cost in service.items()}
    return service


def scaled(part, factor, service=SERVICE):
    return {path: cost * (factor if part in path else 1) for path, cost in service.items()}


def draw(service, samples, random):
    costs = np.array(list(service.values())) * random.lognormal(0, 0.02, len(service))
    counts = random.multinomial(samples, costs / costs.sum()).tolist()
    return {stack(path): count for path, count in zip(service, counts, strict=True) if count}


def write(name, counts):
    with Path(name).open("w") as file:
        write_folded(counts, file)


def listed(outcome):
    differences = json.loads(outcome.out)["differences"]
    return [
        (one["kind"], one["subroutine"], *(giver["subroutine"] for giver in one["moved_from"])) for one in differences
    ]


@pytest.fixture
def diff(perfsift):
    def run(after, *options, before=SERVICE, samples=20_000):
        random = np.random.default_rng(1)
        write("before", draw(before, samples, random))
        write("after", draw(after, samples, random))
        return perfsift("diff", "before", "after", *options)

    return run


@pytest.fixture
def store(tmp_path):
    random = np.random.default_rng(2)

    def add(service, start=START, samples=1000, wander=0.0, **details):
        counts = {}
        for minute in range(32):
            now = service
            for entry in ("search", "cart", "page"):
                now = scaled(entry, random.lognormal(0, wander), now)
            counts |= {(start + 60 * minute, path): count for path, count in draw(now, samples, random).items()}
        Store(tmp_path / "store").write("shop", [Profile.from_counts(counts, **details)], 60)

    return add


EXTRACTED = changed(similar=6) | {"main route page similar nearest": 8}
SORTING = "main route page similar nsmallest@heapq.py"
CHANGES = {
    "nothing": (SERVICE, []),
    "own code": (changed(tax=9), [("slower", "tax")]),
    "most of the CPU": (changed(rank=400), [("slower", "rank")]),
    "a large saving": (changed(similar=1), [("faster", "similar")]),
    "a shared helper": (changed(escape=7), [("slower", "escape")]),
    "a loop": (scaled("total", 1.6), [("slower", "total")]),
    "two under one caller": (changed(rank=24, match=14), [("slower", "rank"), ("slower", "match")]),
    "one up and one down": (changed(tax=12, similar=8), [("slower", "tax"), ("faster", "similar")]),
    "a library call": (SERVICE | {"main route cart ship dumps@json/__init__.py": 3}, [("slower", "ship")]),
    "a new callee": (SERVICE | {"main route cart ship audit": 3}, [("slower", "audit")]),
    "extracted": (EXTRACTED, [("moved", "nearest", "similar")]),
    "extracted and dearer": (scaled("nearest", 2, EXTRACTED), [("slower", "nearest", "similar")]),
    "extracted into two": (
        changed(similar=2) | {"main route page similar nearest": 8, "main route page similar best": 4},
        [("moved", "nearest", "similar")],
    ),
    "split in two": (
        changed(similar=0) | {"main route page nearest": 8, "main route page best": 6},
        [("moved", "nearest", "similar")],
    ),
    "joined": (changed(rank=0, match=0) | {"main route search find": 21}, [("moved", "find", "rank", "match")]),
    "a cache": (changed(similar=1) | {"main route page similar lookup": 1}, [("faster", "lookup", "similar")]),
    "a loop becomes a library call": (changed(similar=4) | {SORTING: 10}, []),
    "a loop becomes a cheaper library call": (changed(similar=1) | {SORTING: 4}, [("faster", "similar")]),
    "a loop becomes a dearer library call": (changed(similar=1) | {SORTING: 25}, [("slower", "similar")]),
    "inlined": (changed(total=16, tax=0), [("moved", "total", "tax")]),
    "renamed": (changed(("ship", "deliver")), [("moved", "deliver", "ship")]),
    "a caller renamed": (changed(("cart", "basket")), [("moved", "basket", "cart")]),
    "to another file": (changed(("markup", "markup@text.py")), [("moved", "markup", "markup")]),
    "wrapped": (changed(("cart total", "cart traced total")), [("moved", "traced", "cart")]),
    "a middleware": (
        changed(("main route", "main auth route"), tax=10),
        [("slower", "tax"), ("moved", "auth", "main")],
    ),
}


@pytest.mark.parametrize("samples", [20_000, 5_000_000])
@pytest.mark.parametrize("change", CHANGES)
def test_each_change_is_listed_once_as_what_it_is(diff, change, samples):
    after, expected = CHANGES[change]
    outcome = diff(after, "--format", "json", GATE, samples=samples)
    assert listed(outcome) == expected
    assert outcome.status == (3 if any(kind == "slower" for kind, *_ in expected) else 0)


@pytest.mark.parametrize(
    ("change", "added"),
    [("most of the CPU", 3.88), ("extracted and dearer", 0.08), ("a loop becomes a dearer library call", 0.12)],
)
def test_the_size_is_the_addition_as_a_share_of_the_first_side(diff, change, added):
    [found] = json.loads(diff(CHANGES[change][0], "--format", "json").out)["differences"]
    assert found["interval"][0] < added < found["interval"][1]
    assert found["after"] - found["before"] == pytest.approx(added, rel=0.15)


def test_the_smallest_change_is_about_what_shows(diff):
    assert "No significant differences. The smallest detectable rise is" in diff(SERVICE).out
    smallest = 100 * json.loads(diff(SERVICE, "--format", "json").out)["smallest_change"]
    assert [diff(changed(tax=6 + times * smallest), GATE).status for times in (0.4, 1.6)] == [0, 3]


def test_a_finding_fails_only_the_gate_and_only_over_the_threshold(diff):
    status, out, _ = diff(changed(tax=9))
    assert (status, out.splitlines()[1]) == (0, "slower   tax (app.py)")
    assert [diff(changed(tax=9), GATE, "--threshold", least).status for least in ("2%", "4%")] == [3, 0]
    assert "finer than these samples allow" in diff(SERVICE, "--threshold", "0.01%").err


@pytest.mark.parametrize(("service", "samples"), [(SERVICE, 50), ({"main spin": 1}, 5000)])
def test_too_few_samples_never_pass_the_gate(diff, service, samples):
    status, out, err = diff(service, GATE, before=service, samples=samples)
    assert (status, "Could not tell" in out, "there may be regressions" in err) == (8, True, True)


def ten(*factors, rest=1, samples=1000):
    """Ten functions under one caller; the first ones cost these factors more."""
    costs = [*factors, *[rest] * (10 - len(factors))]
    return {stack(f"main step{number}"): samples * cost for number, cost in enumerate(costs)}


def as_long(service):
    """As when the program is recorded for a fixed time."""
    return {path: cost * 10_000 / sum(service.values()) for path, cost in service.items()}


@pytest.fixture
def gate(perfsift):
    def run(after, *options, before=None):
        random = np.random.default_rng(3)
        for name, side in (("before", before or ten()), ("after", after)):
            write(name, {path: int(random.poisson(mean)) for path, mean in side.items()})
        return perfsift("diff", "before", "after", GATE, *options)

    return run


TOTALS = {
    "seven of ten double": (ten(1, 1, 1, rest=2), 8, []),
    "nine of ten double": (ten(1, rest=2), 8, []),
    "seven of ten gain a third": (ten(1, 1, 1, rest=1.35), 8, []),
    "seven double, in a fixed time": (as_long(ten(1, 1, 1, rest=2)), 8, []),
    "seven double, on a slower machine": (ten(1.5, 1.5, 1.5, rest=3), 8, []),
    "all double": (ten(rest=2), 8, []),
    "seven of ten halve": (ten(1, 1, 1, rest=0.5), 8, []),
    "three double": (ten(2, 2, 2), 3, ["slower"] * 3),
    "one doubles, in a shorter run": (ten(1, rest=0.5), 3, ["slower"]),
    "one doubles, in a longer run": (ten(4, rest=2), 3, ["slower"]),
    "one halves": (ten(0.5), 0, ["faster"]),
    "one halves, in a fixed time": (as_long(ten(0.5)), 0, ["faster"]),
    "one halves, on a slightly slower machine": (ten(0.52, rest=1.04), 0, ["faster"]),
    "one halves, and the rest gain a fifth": (ten(0.6, rest=1.2), 8, ["faster"]),
    "a saving hides an even rise": (ten(0.1, rest=1.19), 8, ["faster"]),
    "three halve": (ten(0.5, 0.5, 0.5), 0, ["faster"] * 3),
    "a faster machine": (ten(rest=0.6), 0, []),
    "a slightly slower machine": (ten(rest=1.05), 0, []),
    "all gain an eighth": (ten(rest=1.125), 8, []),
}


@pytest.mark.parametrize("case", TOTALS)
def test_a_broad_slowdown_is_never_fine_nor_faster(gate, case):
    after, status, kinds = TOTALS[case]
    outcome = gate(after, "--format", "json")
    said = json.loads(outcome.out)
    assert (outcome.status, [kind for kind, *_ in listed(outcome)]) == (status, kinds)
    assert said["verdict"] == {0: "fine", 3: "slower", 8: "undecided"}[status]
    assert said["total"] == pytest.approx(sum(after.values()) / 10_000, rel=0.05)


@pytest.mark.parametrize("form", ["text", "markdown", "html"])
def test_the_total_is_shown(gate, form):
    out = gate(ten(1, 1, 1, rest=2), "--format", form).out
    assert "Could not tell" in out
    assert re.search(r"\+(6[5-9]|7[0-5])\.\d% in total", out)


def test_a_slowdown_that_shows_in_no_one_function_does_not_pass(gate):
    def hundred(most, rest):
        return {stack(f"main step{number}"): most if number < 70 else rest for number in range(100)}

    for after in (hundred(66, 40), hundred(60, 30)):  # the same work, and the same time
        outcome = gate(after, before=hundred(50, 50))
        assert (outcome.status, "faster" in outcome.out) == (8, False)


@pytest.mark.parametrize(("untouched", "functions"), [(2, 120), (7, 48)])
@pytest.mark.parametrize("options", [(), ("--threshold", "2%")])
def test_a_few_untouched_functions_give_a_broad_slowdown_away(gate, untouched, functions, options):
    def side(factor, scale=1):
        return {stack(f"main step{n}"): 1000 * scale * (1 if n < untouched else factor) for n in range(functions)}

    as_long = functions / (untouched + 1.6 * (functions - untouched))
    for after in (side(1.15), side(1.6), side(1.6, as_long)):
        outcome = gate(after, *options, before=side(1))
        assert (outcome.status, "faster" in outcome.out) == (8, False)
    assert gate(side(1), *options, before=side(1)).status == 0


@pytest.mark.parametrize(("samples", "status"), [(1000, 0), (1050, 0), (1120, 8), (3000, 8)])
def test_an_even_rise_in_the_store_is_not_fine(perfsift, store, samples, status):
    store(SERVICE, revision="v1")
    for start in (3600, 20_000):  # twice as long, with a pause
        store(SERVICE, START + start, samples, revision="v2")
    assert [perfsift("diff", "v1", "v2", GATE, *flags).status for flags in ([], ["--shares-only"])] == [status, 0]


@pytest.mark.parametrize(("samples", "period", "status"), [(1000, 10, 0), (1300, 10, 8), (2000, 5, 0), (700, 20, 8)])
def test_a_canary_is_compared_by_cpu_time_per_host(perfsift, store, samples, period, status):
    for host in "abc":
        store(SERVICE, labels={"canary": "false", "host": host}, period_ns=10**7)
    store(SERVICE, samples=samples, labels={"canary": "true", "host": "d"}, period_ns=period * 10**6)
    assert perfsift("diff", "canary=false", "canary=true", GATE).status == status


def test_of_two_functions_the_one_that_was_optimised_is_faster(gate):
    before, after = (
        {stack("main parse"): parse, stack("main emit"): emit} for parse, emit in ((3000, 3000), (3240, 1500))
    )
    outcome = gate(after, "--format", "json", before=before)
    assert (outcome.status, listed(outcome)) == (0, [("faster", "emit")])


def test_a_rise_of_the_total_that_the_heaviest_could_hide_does_not_pass(gate):
    before, same, after = (ten(heaviest, samples=55) for heaviest in (170, 170, 204))
    assert [gate(side, before=before).status for side in (same, after)] == [0, 8]


@pytest.mark.parametrize("format", ["text", "markdown"])
def test_a_difference_of_shares_is_in_points(gate, format):
    assert re.search(r"%.* \+[\d.]+ points .* [\d.]+ to [\d.]+ points", gate(ten(2), "--format", format).out)


def test_a_longer_recording_passes_by_its_shares(gate):
    assert "pass --shares-only" in gate(ten(rest=3)).err
    assert [gate(ten(first, rest=3), "--shares-only").status for first in (1, 3, 6)] == [0, 0, 3]


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (ten(samples=25), ten(samples=25), "could double"),
        ({("[truncated]", *path): cost for path, cost in ten().items()}, None, "cut off or unnamed"),
        ({("app", "[unknown]"): 9000, ("app", "read"): 500, ("app", "write"): 500}, None, "cut off or unnamed"),
        (ten(), {stack(f"main job{n}"): 1000 for n in range(10)}, "code that both sides have"),
    ],
)
def test_sides_in_which_a_change_would_not_show_do_not_pass(gate, before, after, words):
    status, _, err = gate(after or before, before=before)
    assert (status, words in err) == (8, True)


@pytest.mark.parametrize("wander", [0, 0.3])
@pytest.mark.parametrize("slower", [[], [("slower", "match")]])
def test_a_canary_with_another_mix_of_traffic_shows_only_its_regression(perfsift, store, wander, slower):
    store(SERVICE, labels={"canary": "false", "zone": "eu"}, samples=20_000, wander=wander)
    store(
        scaled("search", 3, changed(match=14) if slower else SERVICE),
        labels={"canary": "true", "zone": "eu"},
        wander=wander,
    )
    store(changed(ship=80), labels={"canary": "true", "zone": "us"})
    outcome = perfsift("diff", "canary=false", "canary=true,zone=eu", "--format", "json", GATE)
    assert listed(outcome) == [*slower, ("traffic", "search")]
    assert outcome.status == (3 if slower else 0)


def test_a_revision_that_ran_for_longer_does_not_seem_to_cost_more(perfsift, store):
    store(SERVICE, revision="v1")
    store(SERVICE, START + 3600, revision="v2")
    store(SERVICE, START + 7200, revision="v2")
    assert re.match(r"v1 \([\d,]+ samples\) → v2 \([\d,]+ samples\)\n", perfsift("diff", "v1", "v2").out)


def test_revisions_match_by_a_short_hash_and_within_a_span(perfsift, store):
    store(SERVICE, revision="3f2a9c1d0e")
    store(SERVICE, START + 3600, revision="v2")
    store(changed(tax=14), START + 7200, revision="v2")
    assert listed(perfsift("diff", "3f2a9", "v2", "--format", "json")) == [("slower", "tax")]
    assert listed(perfsift("diff", "3f2a9", "v2", "--format", "json", "--to", "2026-03-02T02:00")) == []


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["3f2a", "v2"], 4, "this could be 3f2ab00, 3f2a9c1"),
        (["3f2a9", "v3"], 4, "v3: this is no file, and no samples have this revision"),
        (["zone=eu", "zone=' OR 1"], 4, "The samples have zone=eu"),
        (["zone=eu", "v2"], 4, "have samples in common"),
        (["3f2a9", "v2", "--from", "2027-01-01"], 8, "Widen --from and --to"),
        (["3f2a9", "v2", "--service", "bank"], 4, "no service named 'bank'"),
        (["notes", "absent"], 4, "notes: this is not a format"),
        (["notes", "notes", "--to", "2027-01-01"], 4, "these are files"),
        (["3f2a9", "v2", "--threshold", "5"], 2, "zero or more with %"),
    ],
)
def test_bad_input_gets_a_message(perfsift, store, words, status, message):
    Path("notes").write_text("<html>")
    for number, revision in enumerate(["3f2a9c1", "3f2ab00", "v2"]):
        store(SERVICE, START + 3600 * number, revision=revision, labels={"zone": "eu"})
    outcome = perfsift("diff", *words)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err


def write_deploys(*deploys):
    records = [{"time": START + time, "kind": "deploy", "revision": revision} for time, revision in deploys]
    Path("changes.jsonl").write_text("\n".join(map(json.dumps, records)))


def test_deploy_records_tell_the_revisions_of_samples_without_labels(perfsift, store):
    store(SERVICE)
    store(changed(tax=14), START + 32 * 60)
    write_deploys((0, "v1"), (600, "v1"), (31 * 60 + 10, "v1.1"), (31 * 60 + 30, "v2"))
    Path("pipeline.yaml").write_text("services: {shop: {changes: changes.jsonl, bin: 1m}}")
    outcome = perfsift("diff", "v1", "v2", "--format", "json")
    assert listed(outcome) == [("slower", "tax")]
    assert [json.loads(outcome.out)[side]["samples"] for side in ("before", "after")] == [31_000, 32_000]
    assert "replaced too soon" in perfsift("diff", "v1.1", "v2").err
    assert "The newest revisions are v2, v1.1, v1." in perfsift("diff", "v1", "v3").err


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("sides", [("v1", "v2"), ("2026-03-02..2026-03-02T01:00", "2026-03-02T01:00..2026-03-03")])
def test_the_repository_resolves_tags_and_tells_a_move_between_distant_functions(perfsift, store, labelled, sides):
    def commit(tag, tax, similar):
        Path("repo/app.py").write_text(f"def tax(x):\n    {tax}\n\ndef similar(x):\n    {similar}\n")
        git = ["git", "-C", "repo", "-c", "user.name=Shop", "-c", "user.email=shop@example.org"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", tag], ["tag", tag]):
            subprocess.run([*git, *words], check=True)
        return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()

    Path("repo").mkdir()
    work = "return sorted(one.price for one in x)"
    old, new = commit("v1", "return x", work), commit("v2", work, "return x")
    store(SERVICE, revision=old if labelled else None)
    store(changed(tax=12, similar=8), START + 3600, revision=new if labelled else None)
    write_deploys(*([] if labelled else [(0, old), (3600, new)]))
    Path("pipeline.yaml").write_text("services: {shop: {repo: repo, changes: changes.jsonl}}")
    assert listed(perfsift("diff", *sides, "--format", "json")) == [("moved", "tax", "similar")]
    assert listed(perfsift("diff", *reversed(sides), "--format", "json")) == [("moved", "similar", "tax")]


def test_real_recordings_of_the_demo_show_its_regression_and_its_moved_code(perfsift, tmp_path):
    need_bpf()
    recorder = Recorder(499, "bcc")
    shop = DemoRepository.create(tmp_path / "shop")
    with recorder:
        for name, steps in {"before": [], "after": [step for step in STEPS if step.planted != "harmless"]}.items():
            for step in steps:
                shop.commit(step)
            with recorder.launch(shop.command(), stdin=subprocess.PIPE, stdout=subprocess.DEVNULL):
                stacks = Counter()
                while stacks.total() < 1500:  # however busy the machine is
                    time.sleep(0.5)
                    stacks.update(recorder.take().merged())
            write(name, stacks)
    outcome = perfsift("diff", "before", "after", "--format", "json", "--threshold", "4%", GATE)
    assert outcome.status == 3
    assert {("slower", "Promotions.best_discount"), ("moved", "revenue_by_category", "sales_report")} <= set(
        listed(outcome)
    )


def test_two_real_recordings_of_one_revision_show_no_difference(shared, capsys):
    cold, warm = (str(shared / f"data/storefront/same-code-{caches}.folded.gz") for caches in ("cold", "warm"))
    assert main(["diff", cold, warm, GATE]) == 0
    # The cold run took 18% more CPU, spread over most functions, as an even slowdown would.
    assert main(["diff", warm, cold, GATE]) == 8
    assert main(["diff", warm, cold, GATE, "--shares-only"]) == 0
    assert "slower  " not in capsys.readouterr().out


def test_samples_that_come_in_clumps_neither_hide_a_rise_nor_make_one(perfsift):
    random = np.random.default_rng(1)
    for name, weight in (("before", 1), ("after", 2)):
        odds, counts = np.array([weight] + [1] * 19), Counter()
        for leaf in random.choice(20, 8000, p=odds / odds.sum()).tolist():
            counts[stack(f"main a{random.integers(10)} b{random.integers(100)} leaf{leaf}")] += int(random.poisson(20))
        write(name, counts)
    found = listed(perfsift("diff", "before", "after", "--format", "json"))
    assert [one for one in found if one[0] != "moved"] == [("slower", "leaf0")]
