"""Checks whether a fitted rise lasts. These are our went-away checks; the paper's own is in `fbdetect/went_away.py`."""

import numpy as np

from perfsift.core.findings import Verdict
from perfsift.core.units import format_duration
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.seasonality import PERIODS
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import running
from perfsift.stats.trend import trend

REBOUND = "it is back at its usual level after a dip, and no change accounts for it"


def judge_persistence(series: Series, rise: Rise, noise: Noise) -> Verdict:
    """Return the went-away verdict on a rise. It is rejected if any of three tests says that it is over.

    The last bins fit the old level better (a CUSUM run backwards); the later half of the new level is not significantly
    above the old; or it is fading (a Mann-Kendall trend, or `_is_warming_up`).
    """
    before, after = series.level(rise.before), series.level(rise.after)
    rows = np.flatnonzero(rise.after)
    exposure = running(series.exposure[rows])
    late = rows[min(int(np.searchsorted(exposure, exposure[-1] / 2)), len(rows) - 1) :]
    evidence = {"late_level": series.level(late), "late_score": noise.score(rise.before, late)}

    # For each number of last bins, how much better the old level fits them than the new one.
    midway, divide = (before + after) / 2, series.model.between(before, after)
    shortfall = np.cumsum((divide * series.exposure[rows] - series.sums[rows])[::-1])
    variance = max(noise.variance(rise.after, divide), rise.variance)
    evidence["odds_of_old_level"] = float(2 * (after - before) * shortfall.max() / variance)

    sampled = rows[series.exposure[rows] > 0]
    evidence["trend"] = trend(series.values[sampled], TUNING.lasting.fading_level)
    if evidence["odds_of_old_level"] > TUNING.lasting.gone_odds:
        return Verdict("went-away", False, "the last bins are back at the old level", evidence)
    if evidence["late_score"] < TUNING.lasting.late_score or evidence["late_level"] < midway:
        return Verdict("went-away", False, "the later bins do not show it", evidence)
    if evidence["trend"] < -TUNING.lasting.faded * (after - before) or _is_warming_up(series, rise, noise):
        return Verdict("went-away", False, "it is fading", evidence)
    lasted = series.windows.time(len(series.sums)) + series.windows.bins.width - series.windows.time(rise.start)
    return Verdict("went-away", True, f"it has lasted {format_duration(lasted)}", evidence)


def _is_warming_up(series: Series, rise: Rise, noise: Noise) -> bool:
    """Return whether a young rise has lost half its height and is still falling, as when a cold cache warms up.

    It looks at all bins since the rise, because the high start has often been set aside as a transient.
    """
    rows = np.flatnonzero((np.arange(len(series.sums)) >= rise.settled) & (series.exposure > 0))
    if not 8 <= len(rows) < 2 * series.windows.lasting:
        return False
    first, second, third, last = np.array_split(rows, 4)
    has_halved = series.level(last) < (series.level(rise.before) + series.level(first)) / 2
    return has_halved and noise.score(last, np.append(second, third)) > TUNING.lasting.falling_score


def judge_earlier_rise(series: Series, rise: Rise) -> Verdict | None:
    """Return a rejection if the series rose at least half as much a day or a week earlier, and else None.

    This seasonal-naive check stands in for STL where the history has fewer than three periods.
    """
    bins = series.windows.bins
    size = series.level(rise.after) - series.level(rise.before)
    new = bins.times[rise.after]
    for period, name in PERIODS.items():
        too_short = bins.times[series.windows.analysis] - bins.times[0] < 3 * period
        if not too_short or bins.times[-1] - bins.times[rise.start] >= period:
            continue
        old = bins.times[rise.before]
        old = old[old >= old[-1] - (new[-1] - new[0])]
        then = [np.isin(bins.times, times - period) for times in (old, *np.array_split(new, 2))]
        if all(series.exposure[rows].sum() > 0 for rows in then):
            earlier_rise = min(series.level(rows) for rows in then[1:]) - series.level(then[0])
            if earlier_rise > size / 2:
                reason = f"it rose alike {format_duration(period)} earlier, as a {name} season does"
                return Verdict("seasonality", False, reason, {"earlier_rise": earlier_rise})
    return None


def brief_run(series: Series, rise: Rise) -> Verdict | None:
    """Return a rejection if the code has run in too few bins since the rise, as a nightly job has, and else None.

    It applies only if no commit or config change explains the rise.
    """
    if np.count_nonzero(series.exposure[rise.start :]) < series.windows.lasting * TUNING.lasting.enough_running:
        return Verdict("went-away", False, "it has hardly run since, and no change accounts for it")
    return None


def rebound(series: Series, rise: Rise) -> Verdict | None:
    """Return a rejection if the rise only ends a dip below the usual level, and else None.

    It applies only if no commit or config change explains the rise.
    """
    earlier = slice(0, rise.since)
    midway = (series.level(rise.before) + series.level(rise.after)) / 2
    if rise.start - rise.since < 2 * rise.since and series.level(earlier) > midway:
        return Verdict("went-away", False, REBOUND, {"usual_level": series.level(earlier)})
    return None
