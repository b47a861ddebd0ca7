"""Noise models, and the overdispersion that a series shows beyond its model.

A series is a sum and an exposure for each bin, and its level is their ratio. A noise model says how much such a sum
varies by chance, like the variance function of a generalised linear model. To add one, write a `NoiseModel`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy.special import xlogy

from perfsift.core.measure import NoiseKind
from perfsift.core.model import Floats
from perfsift.stats.arrays import ratio

_MEDIAN_OF_CHI_SQUARE = 0.455
_LEAST_BLOCKS = 16
_MOST_FACTOR = 20  # between two levels of counts: stray samples must not rule out a level of nothing


class NoiseModel(Protocol):
    """All methods take numbers or arrays."""

    kind: ClassVar[NoiseKind]
    resolution: ClassVar[float]  # the least by which a sum can change

    def variance(self, sums: Any, exposure: Any) -> Any:
        """Return the variance of a sum of this expected size over this exposure."""

    def score(self, sums_before: Any, exposure_before: Any, sums_after: Any, exposure_after: Any) -> Floats:
        """Return the z-score of the rise in level between two stretches: standard normal if there is none."""

    def between(self, low: float, high: float) -> float:
        """Return the level at which a reading is as likely under the one level as under the other."""

    def without_season(self, sums: Floats, exposure: Floats, seasonal: Floats, level: float) -> tuple[Floats, Floats]:
        """Return sums and exposure whose levels lack `seasonal`, the swing that was seen around `level`."""


@dataclass(frozen=True)
class Poisson:
    """Counts, such as samples: the variance is the mean, and a season multiplies the rate."""

    kind: ClassVar[NoiseKind] = "counts"
    resolution: ClassVar[float] = 1

    def variance(self, sums: Any, exposure: Any) -> Any:
        return sums

    def score(self, sums_before: Any, exposure_before: Any, sums_after: Any, exposure_after: Any) -> Floats:
        return rise_score(sums_before, exposure_before, sums_after, exposure_after)

    def between(self, low: float, high: float) -> float:
        """It is their logarithmic mean, which is nearer the lower level, as that has less noise."""
        low = max(low, high / _MOST_FACTOR)
        return float((high - low) / np.log(high / low)) if high > low else (low + high) / 2

    def without_season(self, sums: Floats, exposure: Floats, seasonal: Floats, level: float) -> tuple[Floats, Floats]:
        return sums, exposure * np.maximum(1 + seasonal / max(level, 1e-12), 0.05)


@dataclass(frozen=True)
class Normal:
    """Readings, such as a latency: the variance is the same at every level, and a season adds to the level."""

    reading_variance: float

    kind: ClassVar[NoiseKind] = "readings"
    resolution: ClassVar[float] = 0

    def variance(self, sums: Any, exposure: Any) -> Any:
        return self.reading_variance * exposure

    def score(self, sums_before: Any, exposure_before: Any, sums_after: Any, exposure_after: Any) -> Floats:
        rise = ratio(sums_after, exposure_after) - ratio(sums_before, exposure_before)
        information = ratio(exposure_before * exposure_after, exposure_before + exposure_after)
        score: Floats = rise * np.sqrt(information / self.reading_variance)
        return score

    def between(self, low: float, high: float) -> float:
        return (low + high) / 2

    def without_season(self, sums: Floats, exposure: Floats, seasonal: Floats, level: float) -> tuple[Floats, Floats]:
        return sums - seasonal * exposure, exposure


POISSON = Poisson()


def rise_score(counts_before: Any, exposure_before: Any, counts_after: Any, exposure_after: Any) -> Floats:
    """Return the signed root of the likelihood-ratio statistic for two Poisson rates; 0 with nothing to compare."""
    counts = np.asarray(counts_before + counts_after, float)
    share = ratio(exposure_after, np.asarray(exposure_before + exposure_after, float))
    testable = (share > 0) & (share < 1) & (counts > 0)
    share, counts = np.where(testable, share, 0.5), np.where(testable, counts, 1)
    before, after = np.maximum(counts_before, 0), np.maximum(counts_after, 0)
    deviance = 2 * (xlogy(after, after / (counts * share)) + xlogy(before, before / (counts * (1 - share))))
    return np.where(testable, np.sign(after - counts * share) * np.sqrt(np.maximum(deviance, 0)), 0)


def block_length(history: int, compared: int) -> int:
    """Return the number of bins in a block for `dispersion`: `compared`, or fewer if `history` has too few blocks.

    Slow noise shows only in long blocks, so they should be as long as the stretches that will be compared.
    """
    return max(1, min(compared, history // _LEAST_BLOCKS))


def dispersion(running_sums: Floats, running_exposure: Floats, length: int, model: NoiseModel = POISSON) -> Floats:
    """Return each row's overdispersion: the variance of its sums over `length` bins as a multiple of the model's.

    This is Pearson's estimate, and at least 1. It compares only neighbouring blocks (an Allan variance) and clips
    differences at three standard deviations, so that an old step or spike does not count as noise.
    """
    reach, step = max(running_sums.shape[-1] - 2 * length, 0), max(1, length // 4)
    first, middle, last = (slice(start, start + reach, step) for start in (0, length, 2 * length))
    later, total = (running_sums[..., last] - running_sums[..., edge] for edge in (middle, first))
    later_exposure, exposure = (running_exposure[..., last] - running_exposure[..., edge] for edge in (middle, first))
    share = ratio(later_exposure, exposure)
    variance = model.variance(total, exposure) * share * (1 - share)
    informative = variance > 1e-6 * model.variance(1, 1)
    squares = np.where(informative, ratio((later - total * share) ** 2, variance), np.inf)
    known = informative.sum(axis=-1, keepdims=True)
    median = np.take_along_axis(np.sort(squares, axis=-1), np.maximum(known - 1, 0) // 2, axis=-1)
    clipped = np.minimum(squares, 9 * np.maximum(median / _MEDIAN_OF_CHI_SQUARE, 1))
    return np.maximum(ratio(np.where(informative, clipped, 0).sum(axis=-1), known[..., 0]), 1)
