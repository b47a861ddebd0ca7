"""Daily and weekly seasons (FBDetect §5.2.3): found by autocorrelation, and taken out with STL."""

from dataclasses import dataclass, replace

import numpy as np

from perfsift.core.findings import Verdict
from perfsift.core.model import Floats, Ints
from perfsift.core.units import DAY, MINUTE, WEEK
from perfsift.detect.series.windows import Series
from perfsift.stats.arrays import ratio
from perfsift.stats.seasons import seasonal_correlation, stl

PERIODS = {WEEK: "weekly", DAY: "daily"}
LEAST_Z_SCORE = 2.0  # the paper gives no figure
_BLOCK = 30 * MINUTE  # STL costs by the point, and a season needs no finer steps


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A series' seasonal part and trend, at every bin. Beyond the bins that it was fitted to, the season repeats."""

    period: int
    correlation: float
    seasonal: Floats
    trend: Floats


def decompose(series: Series, until: int) -> Decomposition | None:
    """Return the STL decomposition of the first `until` bins, or None if they show no daily or weekly season.

    A season needs two whole periods and a significant peak of the autocorrelation.
    """
    blocks, values, block = regular_values(series, until)
    found = {period: seasonal_correlation(values, period // block) for period in PERIODS if period % block == 0}
    # A daily season is a weekly one too, with a seventh of the cycles to learn it from.
    period = WEEK if found.get(WEEK, 0) > found.get(DAY, 0) + 0.1 else DAY
    if not found.get(period):
        return None
    length = period // block
    seasonal, trend = stl(values, length)
    cycle = np.where(blocks < len(values), blocks, len(values) - length + (blocks - len(values)) % length)
    return Decomposition(period, found[period], seasonal[cycle], trend[np.minimum(blocks, len(values) - 1)])


def regular_values(series: Series, until: int) -> tuple[Ints, Floats, int]:
    """Resample the first `until` bins into evenly spaced blocks, as STL needs, and interpolate over gaps.

    Return the block of each bin, the level of each block, and the length of a block in seconds.
    """
    bins = series.windows.bins
    span = int(bins.times[-1] - bins.times[0])
    block = bins.width if span < DAY else bins.width * max(1, _BLOCK // bins.width)
    blocks = bins.times // block - bins.times[0] // block
    sums, exposure = (np.bincount(blocks[:until], values[:until]) for values in (series.sums, series.exposure))
    known = np.flatnonzero(exposure > 0.05 * exposure.mean())  # thinner blocks are mostly noise
    if not len(known):
        return blocks, np.zeros(len(sums)), block
    return blocks, np.interp(np.arange(len(sums)), known, sums[known] / exposure[known]), block


def without_season(series: Series, season: Decomposition) -> Series:
    """Return the series with `season` taken out, in the way that its noise model prescribes."""
    level = float(np.median(season.trend))
    sums, exposure = series.model.without_season(series.sums, series.exposure, season.seasonal, level)
    return replace(series, sums=sums, exposure=exposure)


def deseasoned(series: Series) -> Series:
    """Return the series without the season that its historic window shows, if it shows one."""
    season = decompose(series, series.windows.analysis)
    return without_season(series, season) if season else series


def judge_seasonality(series: Series, change: int) -> Verdict:
    """Return the verdict of the paper's seasonality filter on a rise at the bin `change`.

    The rise is kept if, without the season, its z-score is still high in the analysis or the extended window.
    """
    windows = series.windows
    if (season := decompose(series, windows.end)) is None:
        return Verdict("seasonality", True, "the series has no season")
    adjusted = series.values - season.seasonal
    before, spread = np.median(adjusted[:change]), np.std(adjusted - season.trend)
    stretches = {"analysis": adjusted[change : windows.extended], "extended": adjusted[windows.extended :]}
    scores = {
        f"z_{name}": float(ratio(np.median(values) - before, spread))
        for name, values in stretches.items()
        if len(values)
    }
    keep = max(scores.values()) >= LEAST_Z_SCORE
    reason = f"it {'remains' if keep else 'disappears'} without the {PERIODS[season.period]} season"
    return Verdict("seasonality", keep, reason, {"autocorrelation": season.correlation, **scores})
