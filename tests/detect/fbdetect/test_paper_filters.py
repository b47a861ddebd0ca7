import numpy as np
import pytest

from perfsift.core.model import Bins
from perfsift.core.units import DAY, WEEK
from perfsift.detect.fbdetect.long_term import find_creep
from perfsift.detect.fbdetect.went_away import judge_went_away, sax
from perfsift.detect.series.seasonality import decompose, judge_seasonality
from perfsift.detect.series.windows import Series, Windows
from perfsift.stats.trend import trend


def test_sax_spells_the_papers_example():
    assert "".join("abcd"[letter] for letter in sax(np.array([1.1, 2.0, 3.1, 4.2, 3.5, 2.3, 1.1]), 4)) == "abcddba"


def test_a_trend_is_theil_sens_where_mann_kendall_finds_one():
    line = 2.0 * np.arange(30)
    line[7] = 500
    assert trend(line, 0.05) == pytest.approx(58)
    assert trend(np.random.default_rng(1).normal(size=30), 0.05) == trend(np.ones(30), 0.05) == 0


@pytest.mark.parametrize(
    ("shape", "keep", "term"),
    [
        pytest.param(lambda b: b.between(1450), True, "new_pattern", id="step"),
        pytest.param(lambda b: b.between(1450) + 2 * b.between(700, 715), True, "new_pattern", id="Figure 7"),
        pytest.param(lambda b: b.between(1450, 1465), False, "gone_away", id="spike"),
        pytest.param(lambda b: 0.12 * b.between(1450), True, "lasting", id="within the old range"),
    ],
)
def test_went_away(bench, shape, keep, term):
    verdict = judge_went_away(bench.series(1 + 0.5 * shape(bench), wobble=0), 1450)
    assert (verdict.keep, verdict.evidence[term]) == (keep, 1)


def test_a_level_that_the_series_often_has_is_not_significant(bench):
    verdict = judge_went_away(
        bench.series(1 + 0.5 * (bench.t % 100 < 30) * (bench.t < 1440) + 0.02 * bench.between(1450)), 1450
    )
    assert (verdict.keep, verdict.evidence["significant"]) == (False, 0)


@pytest.mark.parametrize("step", [0, 0.4])
def test_seasonality_rejects_only_what_the_season_explains(bench, step):
    series = bench.series(1 + 0.4 * ((bench.t - 1449) % 144 < 66) + step * bench.between(1449))
    assert judge_seasonality(series, 1449).keep == bool(step)


@pytest.mark.parametrize(
    ("shape", "period"),
    [(lambda hour: hour % 24 < 8, DAY), (lambda hour: hour % 168 < 48, WEEK), (lambda hour: hour > 300, None)],
    ids=["daily", "weekly", "a step is no season"],
)
def test_the_period_comes_from_the_autocorrelation(shape, period):
    hours = np.arange(24 * 22)
    bins = Bins(3600 * hours, np.full(len(hours), 1e4), 3600)
    counts = np.random.default_rng(4).poisson(300 + 200 * shape(hours)).astype(float)
    season = decompose(Series(counts, bins.totals, Windows(bins, 500, 510, 6)), len(hours))
    assert (season and season.period) == period


def test_long_term_tells_a_creep_from_a_step_through_a_season(bench):
    season, windows = 0.3 * np.sin(bench.t * 2 * np.pi / 144), bench.creep_windows
    creep = find_creep(bench.series(1 + season + np.clip((bench.t - 700) / 800, 0, 1), windows))
    step = find_creep(bench.series(1 + season + bench.between(1100), windows))
    flat = find_creep(bench.series(1 + season, windows))
    assert (creep.gradual, creep.start) == (True, windows.analysis)
    assert (step.gradual, step.start, step.current - step.baseline) == (
        False,
        pytest.approx(1100, abs=12),
        pytest.approx(0.01, rel=0.1),
    )
    assert flat.current - flat.baseline < 0.0002
