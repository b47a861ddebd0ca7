"""Daily and weekly seasons (FBDetect §5.2.3): found by autocorrelation, and taken out with STL."""

from dataclasses import dataclass

import numpy as np
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.stattools import acf

from perfsift.core.findings import Verdict
from perfsift.core.model import Floats, Ints
from perfsift.core.units import DAY, MINUTE, WEEK
from perfsift.detect.series.windows import Series
from perfsift.stats.arrays import ratio

PERIODS = {WEEK: "weekly", DAY: "daily"}
LEAST_Z_SCORE = 2.0  # the paper gives no figure
_BLOCK = 30 * MINUTE  # STL costs by the point, and a season needs no finer steps
_LEAST_CORRELATION = 0.12


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The season and the trend at every bin. Past the bins that it was learnt from, the season repeats."""

    period: int
    correlation: float
    seasonal: Floats
    trend: Floats


def decompose(series: Series, until: int) -> Decomposition | None:
    """The season of the first `until` bins, if they hold two of its periods and it is significant."""
    blocks, values, block = regular_values(series, until)
    found = {period: _correlation(values, period // block) for period in PERIODS if period % block == 0}
    # A daily season is a weekly one too, with a seventh of the cycles to learn it from.
    period = WEEK if found.get(WEEK, 0) > found.get(DAY, 0) + 0.1 else DAY
    if not found.get(period):
        return None
    length = period // block
    seasonal, trend = stl(values, length)
    cycle = np.where(blocks < len(values), blocks, len(values) - length + (blocks - len(values)) % length)
    return Decomposition(period, found[period], seasonal[cycle], trend[np.minimum(blocks, len(values) - 1)])


def regular_values(series: Series, until: int) -> tuple[Ints, Floats, int]:
    """Each bin's block, the levels of evenly spaced blocks up to `until` with gaps bridged, and a block's seconds."""
    bins = series.windows.bins
    span = int(bins.times[-1] - bins.times[0])
    block = bins.width if span < DAY else bins.width * max(1, _BLOCK // bins.width)
    blocks = bins.times // block - bins.times[0] // block
    counts, exposure = (np.bincount(blocks[:until], some[:until]) for some in (series.counts, series.exposure))
    known = np.flatnonzero(exposure > 0.05 * exposure.mean())  # thinner blocks are mostly noise
    if not len(known):
        return blocks, np.zeros(len(counts)), block
    return blocks, np.interp(np.arange(len(counts)), known, counts[known] / exposure[known]), block


def stl(values: Floats, length: int) -> tuple[Floats, Floats]:
    """The seasonal part and the trend. The season's shape is held steady, so that it cannot take up a step."""
    jump, cycles = max(1, length // 4), len(values) // length
    model = STL(
        values, length, seasonal=10 * cycles + 1, seasonal_deg=0, robust=True, trend_jump=jump, low_pass_jump=jump
    )
    parts = model.fit(inner_iter=1, outer_iter=3)
    return parts.seasonal, parts.trend


def _correlation(values: Floats, lag: int) -> float:
    """How much higher the autocorrelation is at `lag` than halfway there; 0 if that is not significant.

    A step or a trend correlates at every lag, and a season has a peak. Ranks keep spikes out of it.
    """
    if lag < 2 or len(values) < 2 * lag or not np.ptp(values):
        return 0.0
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    correlations = acf(ranks, nlags=lag, adjusted=True)
    peak = float(correlations[lag] - max(np.median(correlations[1:lag]), 0))
    return peak if peak > max(_LEAST_CORRELATION, 3.5 / np.sqrt(len(values) - lag)) else 0.0


def without_season(series: Series, season: Decomposition) -> Series:
    """The series with the season moved into its exposure."""
    level = max(float(np.median(season.trend)), 1e-12)
    return Series(series.counts, series.exposure * np.maximum(1 + season.seasonal / level, 0.05), series.windows)


def judge_seasonality(series: Series, change: int) -> Verdict:
    """The paper's filter: does the rise remain, in the analysis or the extended window, without the season?"""
    windows = series.windows
    if (season := decompose(series, windows.end)) is None:
        return Verdict("seasonality", True, "the series has no season")
    adjusted = series.values - season.seasonal
    before, spread = np.median(adjusted[:change]), np.std(adjusted - season.trend)
    stretches = {"analysis": adjusted[change : windows.extended], "extended": adjusted[windows.extended :]}
    scores = {
        f"z_{name}": float(ratio(np.median(some) - before, spread)) for name, some in stretches.items() if len(some)
    }
    keep = max(scores.values()) >= LEAST_Z_SCORE
    reason = f"it {'remains' if keep else 'disappears'} without the {PERIODS[season.period]} season"
    return Verdict("seasonality", keep, reason, {"autocorrelation": season.correlation, **scores})
