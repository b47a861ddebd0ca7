"""The minimum detectable rise of a series (FBDetect §2). It shrinks with the square root of the number of samples."""

from typing import Any

from perfsift.core.model import Floats
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.seasonality import deseasoned
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio
from perfsift.stats.noise import POISSON, NoiseModel


def smallest_rise(error: Any, exposure: Any, model: NoiseModel = POISSON) -> Floats:
    """Return the rise that would be reported half of the time, given the standard error and the exposure after it.

    Counts need a handful of samples more, since a level of zero has no error.
    """
    smallest: Floats = TUNING.series.needed_score * error + ratio(
        TUNING.series.needed_score * model.resolution, exposure
    )
    return smallest


def smallest_rise_of(series: Series) -> float:
    """Return `smallest_rise` for a step in the middle of the analysis window, without the season."""
    windows, series = series.windows, deseasoned(series)
    middle = (windows.analysis + windows.extended) // 2
    before, after = slice(max(0, middle - 6 * windows.recent), middle), slice(middle, None)
    error = Noise(series, windows.analysis, windows.end - middle).error(before, after)
    return float(smallest_rise(error, series.exposure[after].sum(), series.model))
