"""Whether a reported regression has ended: its cost is back where it was, stays there, and did not just move."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from perfsift.detect.cusum import locate_rise
from perfsift.detect.domains import Domains
from perfsift.detect.noise import Noise
from perfsift.detect.seasonality import decompose, without_season
from perfsift.detect.segments import Segment, find_levels, shape_variance
from perfsift.detect.series import Series, Windows, running
from perfsift.detect.shape import QUICK_BINS
from perfsift.detect.tree.hypotheses import Hypotheses, timely
from perfsift.detect.tree.moved_cost import find_exchange
from perfsift.findings import Baseline, Candidate, Onset, Regression, Touch
from perfsift.model import Mask

_LEFT = 0.3  # of its size: what may remain of a regression that has recovered
_LEAST_SCORE = 4.0


def find_baseline(regression: Regression, hypotheses: Hypotheses) -> Baseline | None:
    """What a later scan, whose windows no longer hold the start, needs to tell how much of it is left."""
    hypothesis = hypotheses.find(regression.subroutine, regression.part, regression.callee)
    if hypothesis is None:
        return None
    series = hypotheses.tree.series(hypotheses.stacks(hypothesis))
    windows, (regression, carried, scale) = series.windows, _rescaled(regression, series)
    level = series.level(slice(windows.analysis, None))
    if level <= 0 or windows.bins.at(regression.settled) >= windows.end:
        return None
    if carried is None or _shows_start(regression, windows):
        plain = _deseasoned(series)
        carried = _usual_level(regression, windows, _segments(regression, plain), carried)
    return Baseline(carried / scale, windows.time(windows.analysis), windows.time(windows.end), level / scale)


def find_recovery(
    regression: Regression, hypotheses: Hypotheses, touches: Sequence[Touch], domains: Domains
) -> Candidate | None:
    """The fall that ended it, as a candidate whose causes can be ranked. None while it lasts."""
    tree = hypotheses.tree
    hypothesis = hypotheses.find(regression.subroutine, regression.part, regression.callee)
    if (
        hypothesis is None
        or (fall := find_fall(regression, tree.series(rows := hypotheses.stacks(hypothesis)))) is None
    ):
        return None
    high, low = fall
    windows, start = tree.windows, int(np.flatnonzero(low)[0])
    times = windows.bins.times[max(start - QUICK_BINS, 0) : start + 1]
    onset = Onset(times, np.ones(len(times)), windows.bins.width)

    # Seen backwards, the fall is a rise, and code that took the cost over has given it.
    contrast, released = tree.contrast(low, high), [touch for touch, _ in timely(touches, onset)]
    exchange = find_exchange(hypotheses, hypothesis, rows, contrast, np.ones(len(rows), bool), released, domains)
    if exchange and contrast.change[exchange.rows].sum() < (1 - _LEFT) * regression.size:
        return None
    fell = Candidate(
        regression.subroutine, windows.time(start), windows.time(start), regression.after, regression.before
    )
    fell = replace(fell, trace=windows.trace(tree.series(rows).values))
    return replace(
        fell, part=regression.part, callee=regression.callee, onset=onset, growth=tree.growth(rows, contrast)
    )


def find_fall(regression: Regression, series: Series) -> tuple[Mask, Mask] | None:
    """Some bins before the series came back down for good, and as many after."""
    windows, (regression, carried, _) = series.windows, _rescaled(regression, series)
    risen, last = windows.bins.at(regression.settled), windows.end - windows.lasting
    risen = min(risen, last - windows.lasting) if regression.is_gradual else risen
    if (
        not 0 <= risen < last
        or series.level(slice(last, None)) > series.level(slice(risen, last)) - regression.size / 20
    ):
        return None
    series = _deseasoned(series)
    fall = _fall_between_levels(regression, series, carried, risen, last)
    return fall or _end_of_episode(regression, series, risen, last)


def _rescaled(regression: Regression, series: Series) -> tuple[Regression, float | None, float]:
    """It and its usual level, if that is known, on the scale of this scan's series; and the factor to that scale."""
    bins, known = series.windows.bins, regression.baseline
    if not regression.is_share:  # a metric's levels mean the same in every scan, so they stand in for a lost start
        return regression, regression.before if bins.at(regression.started) <= QUICK_BINS else None, 1
    if known is None or known.first < bins.times[0] or known.last > bins.times[-1]:
        return regression, None, 1
    if (scale := series.level(slice(bins.at(known.first), bins.at(known.last + 1))) / known.level) <= 0:
        return regression, None, 1
    scaled = replace(regression, before=scale * regression.before, after=scale * regression.after)
    return scaled, scale * known.usual, scale


def _deseasoned(series: Series) -> Series:
    season = decompose(series, series.windows.analysis)
    return without_season(series, season) if season else series


def _segments(regression: Regression, series: Series) -> list[Segment]:
    windows = series.windows
    noise = Noise(series, windows.analysis, windows.lasting)
    level = series.level(slice(windows.bins.at(regression.settled), None))
    return find_levels(series, shape_variance(series, noise, level, regression.size)).segments


def _shows_start(regression: Regression, windows: Windows) -> bool:
    """Whether enough of the history precedes it to measure the usual level anew."""
    return windows.bins.at(regression.started) >= windows.analysis / 2


def _usual_level(regression: Regression, windows: Windows, segments: list[Segment], carried: float | None) -> float:
    """The level before it. With nothing else to go by, none of it is taken to have been fixed before the windows."""
    began, risen = windows.bins.at(regression.started), windows.bins.at(regression.settled)
    earlier = [one for one in segments if one.start < began - QUICK_BINS]
    if (
        earlier
        and earlier[-1].end <= risen + windows.lasting
        and (carried is None or _shows_start(regression, windows))
    ):
        return earlier[-1].level
    return segments[0].level - regression.size if carried is None else carried


def _fall_between_levels(
    regression: Regression, series: Series, carried: float | None, risen: int, last: int
) -> tuple[Mask, Mask] | None:
    windows, segments = series.windows, _segments(regression, series)
    noise = Noise(series, windows.analysis, windows.lasting)
    limit = _usual_level(regression, windows, segments, carried) + _LEFT * regression.size
    back = list(takewhile(lambda one: one.start > risen and one.level < limit, segments[::-1]))
    # If it came down before the windows and is still open, that fall was no recovery: the cost had moved.
    if not back or (not risen and all(one.level < limit for one in segments)):
        return None
    start = _steepest_fall(
        series, slice(max(risen, back[-1].start - windows.lasting), back[-1].start + windows.lasting)
    )
    high, low = _sides(windows, risen, start)
    return (high, low) if start <= last and noise.score(low, high) >= _LEAST_SCORE else None


def _end_of_episode(regression: Regression, series: Series, risen: int, last: int) -> tuple[Mask, Mask] | None:
    """One plateau that has ended, as that of a withdrawn canary.

    In the history, it would pass for a transient or, if the code was new, for the series' own noise. So the usual
    level and the noise come from the time before it. A metric's bursts have lulls, which would pass for such an end.
    """
    windows = series.windows
    began = windows.bins.at(regression.started) - QUICK_BINS
    if not regression.is_share or regression.is_gradual or began < windows.lasting or windows.end - risen < 3:
        return None
    usual = series.level(slice(max(began - 2 * windows.lasting, 0), began))
    start = _steepest_fall(series, slice(risen, None))
    high, low = _sides(windows, risen, start)
    was_up = min(series.level(high), series.level(slice(risen, start))) > usual + (1 - _LEFT) * regression.size
    is_down = (
        max(series.level(low), series.level(slice(start, None)), series.level(slice(last, None)))
        < usual + _LEFT * regression.size
    )
    is_clear = Noise(series, began, windows.lasting).score(low, high) >= _LEAST_SCORE
    return (high, low) if start <= last and was_up and is_down and is_clear else None


def _steepest_fall(series: Series, around: slice) -> int:
    sums, weights = running(-series.counts[None, around]), running(series.exposure[None, around])
    return int(around.start + locate_rise(sums, weights, 1, sums.shape[1] - 2)[0])


def _sides(windows: Windows, risen: int, start: int) -> tuple[Mask, Mask]:
    index, reach = np.arange(windows.end), 2 * windows.lasting
    return (index >= max(risen, start - reach)) & (index < start), (index >= start) & (index < start + reach)
