"""The long-term detector of FBDetect §5.3, for regressions that build up slowly."""

from dataclasses import dataclass

import numpy as np
import scipy

from perfsift.core.model import Floats
from perfsift.core.units import DAY
from perfsift.detect.series.seasonality import regular_values
from perfsift.detect.series.windows import Series
from perfsift.stats.arrays import running
from perfsift.stats.seasons import stl
from perfsift.stats.steps import best_step

_EDGE = 8  # the start or the end of a window is this part of it
_GRADUAL_ERROR = 0.1  # of the trend's range; the paper gives no figure


@dataclass(frozen=True)
class Creep:
    """A series' trend at the start and at the end of the windows, and where the change between them began."""

    baseline: float
    current: float
    start: int  # a bin
    gradual: bool


def find_creep(series: Series) -> Creep:
    """Return the levels of a series' trend before and after, and whether it went from one to the other gradually.

    Each level is read at two places, and the one that makes the rise smaller is taken. The change is gradual if a
    straight line fits the recent trend; otherwise it starts at the best single split.
    """
    windows, trend = series.windows, _trend(series)
    edge = max(1, (windows.extended - windows.analysis) // _EDGE)
    baseline = max(trend[:edge].mean(), trend[windows.analysis :][:edge].mean())
    current = min(trend[: windows.extended][-edge:].mean(), trend[-edge:].mean())

    recent = trend[windows.analysis :]
    normalised, time = (recent - recent.min()) / (np.ptp(recent) or 1), np.arange(len(recent))
    gradual = len(recent) < 3 or np.std(normalised - np.polyval(np.polyfit(time, normalised, 1), time)) < _GRADUAL_ERROR
    return Creep(
        float(baseline), float(current), windows.analysis + (0 if gradual else best_step(running(recent))[0]), gradual
    )


def _trend(series: Series) -> Floats:
    """Return the trend in each bin: by STL with a daily season or, with under two days, by a moving average."""
    blocks, values, block = regular_values(series, series.windows.end)
    length = DAY // block
    if length < 2 or len(values) < 2 * length:  # too short for a season, so smoothing will do
        smooth: Floats = scipy.ndimage.uniform_filter1d(values, max(1, len(values) // 16), mode="nearest")
        return smooth[blocks]
    return stl(values, length)[1][blocks]
