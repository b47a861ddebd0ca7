"""Fits the shape of a recent rise: flat, then a step or a ramp, then flat again."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from perfsift.core.causes import Onset
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.segments import Levels, find_levels
from perfsift.detect.series.windows import Series, Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running

QUICK_BINS = 3  # a release takes a few bins to reach a fleet, and is still a step
_FINE_RAMP = 24  # a longer ramp has no start as sharp as one bin
_LAST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Rise:
    """A fitted rise. Its numbers are indices of bins."""

    start: int  # the first bin that is higher
    settled: int  # the first bin of the new level; past the end while it is still climbing
    before: Mask  # the bins that show the old level, without transients
    after: Mask
    onset: Onset
    levels: Levels
    since: int  # where the old level began
    variance: float  # of one unit of exposure, as the fit took it

    @property
    def gradual(self) -> bool:
        return self.settled - self.start >= QUICK_BINS

    def within(self, before: int, after: int) -> Self:
        """Return it with only the nearest `before` bins of the old level and `after` bins of the new."""
        old, new = np.cumsum(self.before[::-1])[::-1] <= before, np.cumsum(self.after) <= after
        return replace(self, before=self.before & old, after=self.after & new)


def fit_rise(series: Series, variance: float) -> Rise | None:
    """Return the step or ramp that best explains the end of the series, or None if no upward one does.

    A rise that begins in the extended window gives way to an earlier one, if there is any. `variance` is that of one
    unit of exposure; see `segments.shape_variance`.
    """
    windows, levels = series.windows, find_levels(series, variance)
    rise = _fit_rise(series, levels, variance, windows.end)
    if rise and rise.start >= windows.extended and rise.since >= windows.analysis:
        # It is a later scan's, and must not hide the one that its old level began with.
        return _fit_rise(series, levels, variance, windows.analysis) or rise
    return rise


def _fit_rise(series: Series, levels: Levels, variance: float, latest_since: int) -> Rise | None:
    """Return the best rise by penalised weighted least squares, or None.

    It tries each start and ramp length with each recent segment before `latest_since` as the start of the old level.
    The scores of all starts give the likelihood in `Rise.onset`.
    """
    windows, size = series.windows, series.windows.end
    starts, lengths = _shapes(windows)
    sums, exposure = running(levels.smoothed), running(series.exposure)
    ramp_sums, _ = _ramp_sums(levels.smoothed, starts, lengths)
    ramp_exposure, ramp_squares = _ramp_sums(series.exposure, starts, lengths)
    is_step = lengths <= QUICK_BINS
    penalty = np.where(is_step, 0, TUNING.series.ramp_penalty)

    scores, origins = np.full(len(starts), -np.inf), np.zeros(len(starts), int)
    earlier = np.cumsum(
        [0, *(_fit(sums, exposure, segment.start, segment.end) / variance for segment in levels.segments)]
    )
    for cuts, segment in list(enumerate(levels.segments))[-_LAST_LEVELS:]:
        total, weight = sums[-1] - sums[segment.start], exposure[-1] - exposure[segment.start]
        if weight <= 0 or segment.start >= latest_since:
            continue
        excess = ramp_sums - ramp_exposure * total / weight
        information = ramp_squares - ramp_exposure**2 / weight
        gain = total**2 / weight + ratio(excess**2, information)
        score = earlier[cuts] - cuts * TUNING.series.cut_penalty + gain / variance - penalty
        possible = (excess > 0) & (information > 1e-9 * weight)
        better = possible & (starts >= segment.start + max(2, windows.lasting // 2)) & (score > scores)
        scores[better], origins[better] = score[better], segment.start
    if not np.isfinite(scores).any():
        return None

    # Releases date a step. They must not make one of a creep, nor count again when causes are weighed by the onset.
    best = int(scores.argmax())
    if is_step[best]:
        best = int((scores + is_step * _odds_of_a_step(windows)[starts]).argmax())
    start, settled, since = int(starts[best]), int(starts[best] + lengths[best]) - 1, int(origins[best])
    start += int(np.argmax(series.exposure[start:] > 0))  # a nightly job shows a change only as it next runs
    settled = max(settled, start)
    new_from = max(start, min(settled, size - windows.lasting))
    old_from = max(since, start - TUNING.series.baseline_lengths * max(size - new_from, windows.recent))
    index, likelihood = np.arange(size), np.zeros(size)
    before, after = (index >= old_from) & (index < start), index >= new_from
    np.maximum.at(likelihood, starts, np.exp((scores - scores.max()) / 2))
    plausible = likelihood > 1e-6
    onset = Onset(windows.bins.times[plausible], likelihood[plausible], windows.bins.width)
    before, after = (_informative(rows, series, levels) for rows in (before, after))
    return Rise(start, settled, before, after, onset, levels, since, variance)


@lru_cache(4)
def _shapes(windows: Windows) -> tuple[Ints, Ints]:
    """Return the start and length of each ramp to try. Lengths grow geometrically, and a step has length 1.

    Ramps that end long before the analysis window are left to the segmentation.
    """
    size, shapes = windows.end, []
    for length in np.unique(np.geomspace(1, size, int(2.5 * np.log(size)) + 2).round().astype(int)).tolist():
        starts = np.arange(max(1, windows.analysis - windows.recent - length), size, max(1, length // _FINE_RAMP))
        shapes.append(np.stack([starts, np.full(len(starts), length)]))
    starts, lengths = np.hstack(shapes)
    return starts, lengths


@lru_cache(4)
def _odds_of_a_step(windows: Windows) -> Floats:
    """Return for each bin how much likelier a step is to begin there for its release, in chi-squared units.

    The samples alone may misdate a faint step by hours. As many steps come with a release as without, and the fewer
    the releases are, the more of them each one has.
    """
    times, width = windows.bins.times, windows.bins.width
    releases = np.array([time for time in windows.releases if times[0] < time <= times[-1]], int)
    has_release = np.zeros(len(times), bool)
    has_release[np.searchsorted(times, releases)] = True
    has_release[np.searchsorted(times, releases - width, "right")] = True  # it may act on the rest of its own bin
    tried = has_release[max(windows.analysis - windows.recent, 0) :]
    odds: Floats = 2 * np.log1p(ratio(has_release, tried.mean()))
    return odds


def _informative(rows: Mask, series: Series, levels: Levels) -> Mask:
    """Return `rows` without transients and without bins in which the code did not run, unless none would remain."""
    for wanted in (~levels.transient, series.exposure > 0):
        rows = rows & wanted if (rows & wanted).any() else rows
    return rows


def _fit(sums: Floats, exposure: Floats, start: int, end: int) -> float:
    """Return the sum of squares that one level from `start` to `end` explains, given running sums."""
    return float(ratio((sums[end] - sums[start]) ** 2, exposure[end] - exposure[start]))


def _ramp_sums(values: Floats, starts: Ints, lengths: Ints) -> tuple[Floats, Floats]:
    """Return, for each start and length, the sums of `values` times a ramp from 0 to 1, and times its square."""
    index = np.arange(len(values), dtype=float)
    sums = running(np.stack([values, values * index, values * index**2]))
    ends, zero = np.minimum(starts + lengths, len(values)), starts - 1.0
    plain, linear, square = sums.take(ends, axis=1) - sums.take(starts, axis=1)
    rest = sums[0, -1] - sums[0, ends]
    return (linear - zero * plain) / lengths + rest, (square - 2 * zero * linear + zero**2 * plain) / lengths**2 + rest
