"""Follows an open regression: how much of it is left, and whether it has recovered.

It has recovered if its cost fell back to near the old level, stayed there, and did not just move to other code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import NamedTuple, Self

import numpy as np

from perfsift.core.causes import Onset, Touch
from perfsift.core.findings import Candidate, Remainder
from perfsift.core.model import Mask
from perfsift.detect.calltree.domains import Domains
from perfsift.detect.calltree.hypotheses import Hypotheses, edits_at_onset
from perfsift.detect.calltree.moved_cost import find_cost_shift
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.persistence import REBOUND
from perfsift.detect.series.seasonality import deseasoned
from perfsift.detect.series.segments import Segment, find_levels, shape_variance
from perfsift.detect.series.shape import QUICK_BINS
from perfsift.detect.series.windows import Series, Windows
from perfsift.detect.tuning import TUNING
from perfsift.regressions.life import Baseline
from perfsift.regressions.regression import Regression
from perfsift.stats.arrays import running
from perfsift.stats.steps import locate_rise


class Progress(NamedTuple):
    """What a scan has learnt of an open regression."""

    fall: Candidate | None = None  # that ended it, as a candidate whose causes can be ranked
    remainder: Remainder | None = None
    baseline: Baseline | None = None  # what a later scan, whose windows no longer hold the start, needs


def follow(regression: Regression, hypotheses: Hypotheses, touches: Sequence[Touch], domains: Domains) -> Progress:
    """Return the fall that ended a subroutine's regression, or else what is left of it.

    Code that has taken over its cost (its heirs) is added to its series, so that only a real saving shows as a fall.
    """
    tree, regression = hypotheses.tree, regression.at_peak
    heirs = regression.life.baseline.heirs if regression.life.baseline else ()
    own = hypotheses.find(regression.subroutine, regression.part, regression.callee)
    unlisted = np.zeros(len(tree.stacks), bool)
    if own is None and (unlisted := tree.through(regression)).any():  # it only leads to work that ran before it came
        own = hypotheses.nearest(unlisted)
    places = own, *(hypotheses.find(heir, "own", None) for heir in heirs)
    found = [hypothesis for hypothesis in places if hypothesis is not None]
    if not found or tree.windows.bins.at(regression.settled) >= tree.windows.end:
        return Progress()
    rows = hypotheses.stacks(*found[1:]) | unlisted if unlisted.any() else hypotheses.stacks(*found)
    series = tree.series(rows)
    course = _Course.of(regression, series)
    for high, low in course.falls():
        if takers := _takers(hypotheses, found[0], rows, (high, low), course.regression.size, touches, domains):
            heirs = tuple(dict.fromkeys([*heirs, *(tree.stacks.frames[taker] for taker in takers)]))
            rows = rows | np.isin(tree.owner, takers)
            wider = tree.series(rows)
            baseline = course.baseline(wider, heirs, wider.level(high) - series.level(high))
            regression, series = replace(regression, life=replace(regression.life, baseline=baseline)), wider
            course = _Course.of(regression, series)

    if fall := find_fall(regression, series):
        high, low = fall
        start, growth = int(low.argmax()), tree.growth(rows, tree.contrast(low, high))
        return Progress(replace(_ended(regression, series, start), onset=_onset(tree.windows, start), growth=growth))
    if (faded := course.faded()) is not None:
        return Progress(_ended(regression, series, faded))
    return Progress(None, course.remainder(), course.baseline(series, heirs))


def _takers(
    hypotheses: Hypotheses,
    hypothesis: int,
    rows: Mask,
    fall: tuple[Mask, Mask],
    size: float,
    touches: Sequence[Touch],
    domains: Domains,
) -> list[int]:
    """Return the frames whose own code gained what the stacks `rows` lost in a fall; none if the cost was saved.

    It runs the cost-shift search backwards in time, where the fall is a rise. `fall` has the bins before and after.
    """
    tree, (high, low) = hypotheses.tree, fall
    windows, contrast = tree.windows, tree.contrast(low, high)
    released = [touch for touch, _ in edits_at_onset(touches, _onset(windows, int(low.argmax())))]
    exchange = find_cost_shift(hypotheses, hypothesis, rows, contrast, np.ones(len(rows), bool), released, domains)
    if exchange is None:
        return []
    # Beside a slight fall, some neighbour has often risen by chance. It counts only if the amounts and its noise agree.
    if (fell := contrast.change[rows].sum()) < TUNING.recovery.left * size:
        noise = Noise(tree.series(exchange.losers), windows.analysis, windows.lasting)
        if abs(contrast.change[exchange.rows].sum()) > fell / 2 or noise.score(high, low) < TUNING.recovery.least_score:
            return []
    return list(map(int, np.unique(tree.owner[exchange.rows & ~rows])))


def as_relapse(candidate: Candidate, known: Sequence[Regression], history: int) -> Candidate:
    """Return `candidate` without its rebound verdict, if the dip before it was a known regression's recovery.

    The level that it has returned to is then a regressed one, and worth a report.
    """
    has_recovered = any(
        earlier.subroutine == candidate.subroutine
        and earlier.life.recovered is not None
        and 0 < candidate.started - earlier.life.recovered < history
        for earlier in known
    )
    is_rebound = candidate.unless_caused and candidate.unless_caused.reason == REBOUND
    return replace(candidate, unless_caused=None) if has_recovered and is_rebound else candidate


def find_fade(regression: Regression, series: Series) -> int | None:
    """Return the bin since which the series has been back at its old level, or None. It needs no step."""
    return _Course.of(regression, series).faded()


def find_remainder(regression: Regression, series: Series) -> Remainder | None:
    """Return how much of the regression is left, or None while the latest level is too young to tell."""
    return _Course.of(regression, series).remainder()


@dataclass(frozen=True, eq=False)
class _Course:
    """A regression's series without its season (`plain`), cut into segments, with its old level and its peak.

    Each scan has its own mix of traffic, so stored levels are multiplied by `scale` to match this scan's.
    """

    regression: Regression
    series: Series
    plain: Series
    scale: float
    segments: list[Segment]
    usual: float
    peak: float

    @classmethod
    def of(cls, regression: Regression, series: Series) -> Self:
        windows, (scaled, carried, scale) = series.windows, _rescaled(regression, series)
        plain = deseasoned(series)
        segments, risen = _segments(scaled, plain), windows.bins.at(scaled.settled)
        usual, known = _usual_level(scaled, windows, segments, carried), regression.life.baseline
        top = next(segment for segment in segments if segment.end >= min(risen + windows.lasting // 2 + 1, windows.end))
        if risen and top.start >= windows.bins.at(scaled.started) - windows.lasting:
            peak = top.level
        else:
            peak = scale * known.peak if known and known.peak and carried is not None else usual + scaled.size
        return cls(scaled, series, plain, scale, segments, usual, peak)

    def baseline(self, series: Series, heirs: tuple[str, ...], added: float = 0) -> Baseline | None:
        """Return the levels that a later scan needs, for a `series` that is `added` higher than this one."""
        windows, scale = series.windows, self.scale
        if (level := series.level(slice(windows.analysis, None))) <= 0:
            return None
        first, last = windows.time(windows.analysis), windows.time(windows.end)
        return Baseline((self.usual + added) / scale, first, last, level / scale, (self.peak + added) / scale, heirs)

    def falls(self) -> list[tuple[Mask, Mask]]:
        """Return the bins before and after each significant step down since the rise, or else of a slow decline."""
        windows, risen = self.plain.windows, self.plain.windows.bins.at(self.regression.settled)
        last, reach, index = windows.end - windows.lasting, windows.lasting, np.arange(windows.end)
        sides = [
            _sides(windows, risen, _steepest_fall(self.plain, slice(max(risen, low.start - reach), low.start + reach)))
            for high, low in pairwise(self.segments)
            if risen + 1 < low.start <= last and low.level < high.level - TUNING.recovery.slight * self.regression.size
        ]
        if not sides and (third := (windows.end - risen) // 3) >= reach:
            sides = [((index >= risen) & (index < risen + third), index >= windows.end - third)]
        noise = Noise(self.plain, windows.analysis, windows.lasting)
        sides = [
            (high, low) for high, low in sides if high.any() and noise.score(low, high) >= TUNING.recovery.least_score
        ]
        return sides + list(filter(None, [find_fall(self._unscaled, self.series)]))

    def faded(self) -> int | None:
        """Return the bin since which the level has long and significantly been near the old one, or None."""
        windows, size = self.plain.windows, self.regression.size
        limit = min(self.usual + TUNING.recovery.left * size, self.peak - (1 - TUNING.recovery.left) * size)
        back = list(takewhile(lambda segment: segment.level < limit, self.segments[::-1]))
        start, risen = windows.end - TUNING.recovery.faded * windows.lasting, windows.bins.at(self.regression.settled)
        start = min(start, windows.analysis)
        if not back or back[-1].start > start or start <= risen:
            return None
        rows = slice(start, None)
        if (
            self.plain.level(rows)
            + TUNING.recovery.least_score / 2 * self._error(float(self.plain.exposure[rows].sum()))
            >= limit
        ):
            return None
        return back[-1].start if back[-1].start > risen else start

    def remainder(self) -> Remainder | None:
        """Return the share of the rise that the latest lasting segment still has, or None if it is too young."""
        windows, size = self.plain.windows, self.regression.size
        latest = self.segments[-1]
        if latest.end - max(latest.start, windows.bins.at(self.regression.settled)) < windows.lasting:
            return None
        rise = max(self.peak - self.usual - self.scale * self.regression.moved_share, size)
        if rise <= 0:
            return None
        rows = slice(max(latest.start, windows.end - 2 * windows.recent), None)
        saved, lasting = self.peak - self.plain.level(rows), windows.lasting * float(self.plain.exposure.mean())
        error = np.hypot(self._error(float(self.plain.exposure[rows].sum())), self._error(lasting))
        is_clear = saved > max(TUNING.recovery.least_saved * rise, TUNING.recovery.least_score * error)
        values = np.where(self.plain.exposure > 0, 1 - (self.peak - self.plain.values) / rise, 0)
        left = max(1 - saved / rise, TUNING.recovery.slight) if is_clear else 1
        return Remainder(windows.time(latest.start), left, windows.trace(values))

    @property
    def _unscaled(self) -> Regression:
        regression = self.regression
        return replace(regression, before=regression.before / self.scale, after=regression.after / self.scale)

    def _error(self, exposure: float) -> float:
        """Return the standard error of a level that is measured over this much exposure."""
        windows = self.plain.windows
        noise = Noise(self.plain, windows.analysis, windows.lasting)
        variance = shape_variance(self.plain, noise, self.peak, self.regression.size)
        return float(np.sqrt(variance / exposure)) if exposure > 0 else np.inf


def _onset(windows: Windows, start: int) -> Onset:
    """Return an onset that is equally likely at `start` and in the few bins before it, as a roll-out takes those."""
    times = windows.bins.times[max(start - QUICK_BINS, 0) : start + 1]
    return Onset(times, np.ones(len(times)), windows.bins.width)


def _ended(regression: Regression, series: Series, start: int) -> Candidate:
    """Return the fall at `start` as a candidate, so that its causes can be ranked like those of a rise."""
    time, trace = series.windows.time(start), series.windows.trace(series.values)
    fell = Candidate(regression.subroutine, time, time, regression.after, regression.before, trace=trace)
    return replace(fell, part=regression.part, callee=regression.callee)


def find_fall(regression: Regression, series: Series) -> tuple[Mask, Mask] | None:
    """Return masks of the bins just before and just after the step that ended the regression, or None."""
    windows, (regression, carried, _) = series.windows, _rescaled(regression, series)
    risen, last = windows.bins.at(regression.settled), windows.end - windows.lasting
    risen = min(risen, last - windows.lasting) if regression.is_gradual else risen
    if (
        not 0 <= risen < last
        or series.level(slice(last, None)) > series.level(slice(risen, last)) - regression.size / 20
    ):
        return None
    series = deseasoned(series)
    fall = _fall_between_levels(regression, series, carried, risen, last)
    return fall or _end_of_episode(regression, series, risen, last)


def _rescaled(regression: Regression, series: Series) -> tuple[Regression, float | None, float]:
    """Return the regression and its old level (None if unknown) on this scan's scale, and the factor to that scale.

    The factor is the ratio of the levels that this scan and the stored baseline give to the same bins.
    """
    bins, known = series.windows.bins, regression.life.baseline
    # a metric's levels mean the same in every scan, so they stand in for a lost start
    if not series.measure.is_share:
        return regression, regression.before if bins.at(regression.started) <= QUICK_BINS else None, 1
    if known is None or known.first < bins.times[0] or known.last > bins.times[-1]:
        return regression, None, 1
    if (scale := series.level(slice(bins.at(known.first), bins.at(known.last + 1))) / known.level) <= 0:
        return regression, None, 1
    scaled = replace(regression, before=scale * regression.before, after=scale * regression.after)
    return scaled, scale * known.usual, scale


def _segments(regression: Regression, series: Series) -> list[Segment]:
    """Return the lasting segments of the series, cut finely enough to show changes of the regression's size."""
    windows = series.windows
    noise = Noise(series, windows.analysis, windows.lasting)
    level = series.level(slice(windows.bins.at(regression.settled), None))
    return find_levels(series, shape_variance(series, noise, level, regression.size)).segments


def _shows_start(regression: Regression, windows: Windows) -> bool:
    """Return whether enough history precedes the regression to measure its old level anew."""
    return windows.bins.at(regression.started) >= windows.analysis / 2


def _usual_level(regression: Regression, windows: Windows, segments: list[Segment], carried: float | None) -> float:
    """Return the level before the regression: as measured, or else as `carried` from an earlier scan.

    With neither, it is the first segment's level less the regression's size.
    """
    began, risen = windows.bins.at(regression.started), windows.bins.at(regression.settled)
    earlier = [segment for segment in segments if segment.start < began - QUICK_BINS]
    if earlier[1:] and began + (began - earlier[-1].start) / 4 < earlier[-1].end <= risen + windows.lasting:
        earlier.pop()  # the history is cut in blocks, and this one has much of the rise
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
    """Return the two sides of a significant step down, after which every segment is near the old level; or None."""
    windows, segments = series.windows, _segments(regression, series)
    noise = Noise(series, windows.analysis, windows.lasting)
    limit = _usual_level(regression, windows, segments, carried) + TUNING.recovery.left * regression.size
    back = list(takewhile(lambda segment: segment.start > risen and segment.level < limit, segments[::-1]))
    # If it came down before the windows, there is no fall to place.
    if not back or (not risen and all(segment.level < limit for segment in segments)):
        return None
    start = _steepest_fall(
        series, slice(max(risen, back[-1].start - windows.lasting), back[-1].start + windows.lasting)
    )
    high, low = _sides(windows, risen, start)
    return (high, low) if start <= last and noise.score(low, high) >= TUNING.recovery.least_score else None


def _end_of_episode(regression: Regression, series: Series, risen: int, last: int) -> tuple[Mask, Mask] | None:
    """Return the two sides of the step that ended a single plateau, such as a withdrawn canary's; or None.

    Segmentation would take such a plateau for a transient or for noise, so the old level and the noise come from the
    time before it. Only for profiles: a lull in a metric's burst would look the same.
    """
    windows = series.windows
    began = windows.bins.at(regression.started) - QUICK_BINS
    if not regression.measure.is_share or regression.is_gradual or began < windows.lasting or windows.end - risen < 3:
        return None
    usual = series.level(slice(max(began - 2 * windows.lasting, 0), began))
    start = _steepest_fall(series, slice(risen, None))
    high, low = _sides(windows, risen, start)
    was_up = (
        min(series.level(high), series.level(slice(risen, start)))
        > usual + (1 - TUNING.recovery.left) * regression.size
    )
    is_down = (
        max(series.level(low), series.level(slice(start, None)), series.level(slice(last, None)))
        < usual + TUNING.recovery.left * regression.size
    )
    is_clear = Noise(series, began, windows.lasting).score(low, high) >= TUNING.recovery.least_score
    return (high, low) if start <= last and was_up and is_down and is_clear else None


def _steepest_fall(series: Series, around: slice) -> int:
    """Return the likeliest first bin of a lower level within `around`, by CUSUM on the negated series."""
    sums, weights = running(-series.sums[None, around]), running(series.exposure[None, around])
    return int(around.start + locate_rise(sums, weights, 1, sums.shape[1] - 2)[0])


def _sides(windows: Windows, risen: int, start: int) -> tuple[Mask, Mask]:
    """Return masks of the bins just before `start`, but not before `risen`, and of those just after."""
    index, reach = np.arange(windows.end), 2 * windows.lasting
    return (index >= max(risen, start - reach)) & (index < start), (index >= start) & (index < start + reach)
