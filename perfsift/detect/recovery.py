"""Whether a reported regression has ended: its cost is back where it was, stays there, and did not just move."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from perfsift.detect.cusum import locate_rise
from perfsift.detect.domains import Domains
from perfsift.detect.noise import Noise
from perfsift.detect.seasonality import decompose, without_season
from perfsift.detect.segments import find_levels, shape_variance
from perfsift.detect.series import Series, Windows, running
from perfsift.detect.shape import QUICK_BINS
from perfsift.detect.tree.hypotheses import Hypotheses, timely
from perfsift.detect.tree.moved_cost import find_exchange
from perfsift.findings import Candidate, Onset, Regression, Touch
from perfsift.model import Mask

_LEFT = 0.3  # of its size: what may remain of a regression that has recovered
_LEAST_SCORE = 4.0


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
    windows = series.windows
    risen, last = windows.bins.at(regression.settled), windows.end - windows.lasting
    risen = min(risen, last - windows.lasting) if regression.is_gradual else risen
    if (
        not 0 <= risen < last
        or series.level(slice(last, None)) > series.level(slice(risen, last)) - regression.size / 20
    ):
        return None
    if season := decompose(series, windows.analysis):
        series = without_season(series, season)
    return _fall_between_levels(regression, series, risen, last) or _end_of_episode(regression, series, risen, last)


def _fall_between_levels(regression: Regression, series: Series, risen: int, last: int) -> tuple[Mask, Mask] | None:
    windows = series.windows
    noise, level = Noise(series, windows.analysis, windows.lasting), series.level(slice(risen, None))
    segments = find_levels(series, shape_variance(series, noise, level, regression.size)).segments
    began = windows.bins.at(regression.started)
    earlier = [one for one in segments if one.start < began - QUICK_BINS]
    usual = (
        earlier[-1].level
        if earlier and earlier[-1].end <= risen + windows.lasting
        else segments[0].level - regression.size
    )
    back = list(
        takewhile(lambda one: one.start > risen and one.level < usual + _LEFT * regression.size, segments[::-1])
    )
    if not back:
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
