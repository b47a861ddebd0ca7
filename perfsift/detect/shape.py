"""Fits the shape of a recent rise: flat, then a step or a ramp, then flat again."""

from dataclasses import dataclass

import numpy as np

from perfsift.detect.segments import CUT_PENALTY, Levels, find_levels
from perfsift.detect.series import Series, ratio, running
from perfsift.findings import Onset
from perfsift.model import Floats, Ints, Mask

QUICK_BINS = 3  # a release takes a few bins to reach a fleet, and is still a step
_RAMP_PENALTY = 7.0  # in chi-squared units: a slower rise has to earn its extra freedom
_BASELINE_LENGTHS = 8  # more history than this many times the new level adds drift, and little precision
_LAST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Rise:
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


def fit_rise(series: Series, variance: float) -> Rise | None:
    """The rise that best explains the end of the series, given its earlier levels. None if no rise does."""
    windows, levels = series.windows, find_levels(series, variance)
    size = windows.end
    starts = np.arange(size)
    lengths: Ints = np.unique(np.geomspace(1, size, int(2.5 * np.log(size)) + 2).round().astype(int))[:, None]
    counts, exposure = running(levels.calm), running(series.exposure)
    ramp_counts, _ = _ramp_sums(levels.calm, lengths)
    ramp_exposure, ramp_squares = _ramp_sums(series.exposure, lengths)
    penalty = np.where(lengths > QUICK_BINS, _RAMP_PENALTY, 0)
    is_recent = starts + lengths > windows.analysis - windows.recent  # anything older is a level of its own

    scores, origins = np.full((len(lengths), size), -np.inf), np.zeros((len(lengths), size), int)
    earlier = np.cumsum([0, *(_fit(counts, exposure, one.start, one.end) / variance for one in levels.segments)])
    for cuts, segment in list(enumerate(levels.segments))[-_LAST_LEVELS:]:
        total, weight = counts[-1] - counts[segment.start], exposure[-1] - exposure[segment.start]
        if weight <= 0:
            continue
        excess = ramp_counts - ramp_exposure * total / weight
        information = ramp_squares - ramp_exposure**2 / weight
        gain = total**2 / weight + ratio(excess**2, information)
        score = earlier[cuts] - cuts * CUT_PENALTY + gain / variance - penalty
        possible = (excess > 0) & (information > 1e-9 * weight) & is_recent
        better = possible & (starts >= segment.start + max(2, windows.lasting // 2)) & (score > scores)
        scores[better], origins[better] = score[better], segment.start
    if not np.isfinite(scores).any():
        return None

    row, start = (int(index) for index in np.unravel_index(scores.argmax(), scores.shape))
    settled, since = start + int(lengths[row, 0]) - 1, int(origins[row, start])
    new_from = max(start, min(settled, size - windows.lasting))
    old_from = max(since, start - _BASELINE_LENGTHS * max(size - new_from, windows.recent))
    before, after = (starts >= old_from) & (starts < start), starts >= new_from
    likelihood = np.exp((scores.max(axis=0) - scores.max()) / 2)
    plausible = likelihood > 1e-6
    onset = Onset(windows.bins.times[plausible], likelihood[plausible], windows.bins.width)
    return Rise(start, settled, _calm(before, levels), _calm(after, levels), onset, levels, since, variance)


def _calm(rows: Mask, levels: Levels) -> Mask:
    return calm if (calm := rows & ~levels.transient).any() else rows


def _fit(counts: Floats, exposure: Floats, start: int, end: int) -> float:
    return float(ratio((counts[end] - counts[start]) ** 2, exposure[end] - exposure[start]))


def _ramp_sums(values: Floats, lengths: Ints) -> tuple[Floats, Floats]:
    """For each length and start, the sums of `values` times a ramp from 0 to 1, and times that ramp squared."""
    index = np.arange(len(values), dtype=float)
    sums = running(np.stack([values, values * index, values * index**2]))
    starts = np.arange(len(values))
    ends, zero = np.minimum(starts + lengths, len(values)), starts - 1.0
    plain, linear, square = sums[:, ends] - sums[:, None, starts]
    rest = sums[0, -1] - sums[0, ends]
    return (linear - zero * plain) / lengths + rest, (square - 2 * zero * linear + zero**2 * plain) / lengths**2 + rest
