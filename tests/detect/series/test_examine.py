from dataclasses import replace

import numpy as np
import pytest

from perfsift.detect.series.examine import examine
from perfsift.detect.series.windows import Series


def judge(bench, factor):
    return examine(bench.series(factor), bench.scan).candidate("f", "own")


def daily(bench, start):
    return (bench.t - start) % 144 < 66


@pytest.mark.parametrize(
    "background",
    [
        pytest.param(lambda b: 0, id="alone"),
        pytest.param(lambda b: 0.6 * b.between(1306, 1330), id="a day after a spike"),
        pytest.param(lambda b: -0.3 * b.between(1468, 1474), id="with a dip"),
        pytest.param(lambda b: 0.5 * b.between(1450, 1458), id="with a cold start"),
        pytest.param(lambda b: 0.5 * b.between(1200), id="after an older step"),
        pytest.param(lambda b: -0.3 * b.between(1000), id="after an optimisation"),
        pytest.param(lambda b: 0.4 * daily(b, 1415), id="on a season"),
    ],
)
def test_a_step_is_found_with_its_start_and_size(bench, background):
    found = judge(bench, 1 + 0.3 * bench.between(1450) + background(bench))
    assert found.standing
    assert abs(found.started - bench.bins.times[1450]) <= 1200
    assert found.size == pytest.approx(0.003, rel=0.25)


def test_a_faint_step_is_dated_by_the_release_that_it_fits(bench):
    start = int(bench.bins.times[1450])
    released = replace(bench.windows, releases=(start - 30 * 600, start))

    def exactly_dated(windows):
        looks = (examine(bench.series(1 + 0.04 * bench.between(1450), windows), bench.scan) for _ in range(40))
        return sum(look.rise is not None and look.rise.start == 1450 for look in looks)

    assert exactly_dated(released) > 30 > 20 > exactly_dated(bench.windows)
    clear = examine(bench.series(1 + 0.3 * bench.between(1455), released), bench.scan)
    assert clear.rise.start == 1455


def test_a_release_adds_nothing_to_the_likelihood_of_a_start(bench):
    series = bench.series(1 + 0.05 * bench.between(1450), bench.windows)
    released = replace(series, windows=replace(bench.windows, releases=(int(bench.bins.times[1452]),)))
    plain, dated = (examine(one, bench.scan).rise for one in (series, released))
    assert (dated.start, dated.onset.likelihood.tolist()) == (1452, plain.onset.likelihood.tolist())


@pytest.mark.parametrize(
    ("shape", "stage"),
    [
        pytest.param(lambda b: b.between(1450, 1480), "went-away", id="spike"),
        pytest.param(lambda b: b.between(1450, 1497), "went-away", id="just ended"),
        pytest.param(lambda b: b.between(1450) * np.exp(-np.abs(b.t - 1450) / 25), "went-away", id="fading"),
        pytest.param(lambda b: -b.between(1430, 1450), "went-away", id="end of a dip"),
        pytest.param(lambda b: daily(b, 1450), "seasonality", id="daily"),
        pytest.param(lambda b: (b.t - 1450) % 1008 < 70, "seasonality", id="weekly"),
        pytest.param(lambda b: b.between(1480), "window", id="too recent"),
        pytest.param(lambda b: b.between(1425), "window", id="too old"),
    ],
)
def test_a_look_alike_is_rejected_by_its_stage(bench, shape, stage):
    assert judge(bench, 1 + 0.5 * shape(bench)).rejection.stage == stage


def test_a_slow_roll_out_begins_where_it_begins(bench):
    found = judge(bench, 1 + 0.5 * np.clip((bench.t - 1445) / 30, 0, 1))
    assert found.standing
    assert (found.started, found.settled) == pytest.approx(bench.bins.times[[1446, 1475]].tolist(), abs=3000)


def test_the_end_of_a_long_dip_needs_a_cause(bench):
    assert "usual level" in judge(bench, 1 - 0.5 * bench.between(1380, 1450)).unless_caused.reason
    assert judge(bench, 1 + 0.5 * bench.between(1450)).unless_caused is None


def test_a_new_subroutine_rises_from_nothing(bench):
    found = judge(bench, bench.between(1450))
    assert (found.standing, found.before, found.after) == (True, 0, pytest.approx(0.01, rel=0.05))


@pytest.mark.parametrize(("last", "lasts"), [([11, 10, 10], True), ([6, 7, 5], False)])
def test_a_few_low_counts_end_a_tripling_only_if_the_old_level_makes_them_likely(bench, last, lasts):
    counts = 6 + 13 * bench.between(1442)
    counts[-3:] = last
    assert examine(Series(counts, bench.bins.totals, bench.windows), bench.scan).standing == lasts
