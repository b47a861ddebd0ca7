"""The noise of counts: Poisson, times a dispersion that each series' own history shows."""

from typing import Any

import numpy as np
from scipy.special import stdtr, xlogy

from perfsift.core.model import Floats
from perfsift.detect.series.windows import Rows, Series
from perfsift.stats.arrays import ratio, running

_MEDIAN_OF_CHI_SQUARE = 0.455
_LEAST_BLOCKS = 16
_BLOCK_WORTH, _MOST_BLOCKS = 0.6, 20


def rise_score(counts_before: Any, exposure_before: Any, counts_after: Any, exposure_after: Any) -> Floats:
    """The signed root of the likelihood-ratio statistic for two Poisson rates: standard normal if they are equal."""
    counts = np.asarray(counts_before + counts_after, float)
    share = ratio(exposure_after, np.asarray(exposure_before + exposure_after, float))
    testable = (share > 0) & (share < 1) & (counts > 0)
    share, counts = np.where(testable, share, 0.5), np.where(testable, counts, 1)
    before, after = np.maximum(counts_before, 0), np.maximum(counts_after, 0)
    deviance = 2 * (xlogy(after, after / (counts * share)) + xlogy(before, before / (counts * (1 - share))))
    return np.where(testable, np.sign(after - counts * share) * np.sqrt(np.maximum(deviance, 0)), 0)


def block_length(history: int, compared: int) -> int:
    """As near to the length being compared as leaves enough blocks, since slow noise shows only in long blocks."""
    return max(1, min(compared, history // _LEAST_BLOCKS))


def dispersion(running_counts: Floats, running_exposure: Floats, length: int) -> Floats:
    """How many times Poisson's variance each series has, in sums over `length` bins; never less than 1.

    Only neighbouring blocks are compared (an Allan variance), and large differences are clipped, so that an old step
    or spike does not pass for noise.
    """
    reach, step = max(running_counts.shape[-1] - 2 * length, 0), max(1, length // 4)
    first, middle, last = (slice(start, start + reach, step) for start in (0, length, 2 * length))
    later, total = (running_counts[..., last] - running_counts[..., edge] for edge in (middle, first))
    share = ratio(*(running_exposure[..., last] - running_exposure[..., edge] for edge in (middle, first)))
    variance = total * share * (1 - share)
    informative = variance > 1e-6
    squares = np.where(informative, ratio((later - total * share) ** 2, variance), np.inf)
    known = informative.sum(axis=-1, keepdims=True)
    median = np.take_along_axis(np.sort(squares, axis=-1), np.maximum(known - 1, 0) // 2, axis=-1)
    clipped = np.minimum(squares, 9 * np.maximum(median / _MEDIAN_OF_CHI_SQUARE, 1))
    return np.maximum(ratio(np.where(informative, clipped, 0).sum(axis=-1), known[..., 0]), 1)


class Noise:
    """One series' noise, learnt from its first `history` bins for comparing stretches of about `compared` bins."""

    def __init__(self, series: Series, history: int, compared: int) -> None:
        known = slice(0, history)
        if (born := int(np.argmax(series.exposure > 0))) > history - compared > 0:  # new code has only its own days
            known, history = slice(born, None), len(series.exposure) - born
        length = block_length(history, compared)
        self.series = series
        self.usual = float(dispersion(running(series.counts[known]), running(series.exposure[known]), length))
        # Poisson's part of the variance is known, and only the rest is estimated (Satterthwaite). Slow noise has
        # heavy tails, so that estimate counts for fewer blocks than it has.
        blocks, estimated = history / length - 1, max(1 - 1 / self.usual, 0.4)
        self.degrees_of_freedom = max(min(_BLOCK_WORTH * blocks, _MOST_BLOCKS) / estimated**2, 2)
        self._usual_exposure = _typical(series.exposure[known])

    def dispersion(self, rows: Rows) -> float:
        """What lies beyond Poisson's noise is proportional to the level, so it weighs more with more samples."""
        busier = _typical(self.series.exposure[rows]) / self._usual_exposure if self._usual_exposure else 1
        return 1 + (self.usual - 1) * max(busier, 1)

    def score(self, before: Rows, after: Rows) -> float:
        """By how many standard errors the level is higher `after`."""
        counts, exposure = self.series.counts, self.series.exposure
        plain = rise_score(counts[before].sum(), exposure[before].sum(), counts[after].sum(), exposure[after].sum())
        return float(plain / np.sqrt(max(self.dispersion(after), self._burstiness(after))))

    def _burstiness(self, rows: Rows) -> float:
        """The least dispersion that these bins themselves show. No history tells of restarts that have only begun."""
        counts, exposure = self.series.counts[rows], self.series.exposure[rows]
        totals, share = counts[1:] + counts[:-1], ratio(exposure[1:], exposure[1:] + exposure[:-1])
        seen = ratio(np.sum((counts[1:] - totals * share) ** 2), np.sum(totals * share * (1 - share)))
        return float(seen / (1 + 2 * np.sqrt(3 / max(len(counts), 1))))

    def p_value(self, before: Rows, after: Rows) -> float:
        """One-sided, and from Student's t because the dispersion is itself an estimate."""
        return float(stdtr(self.degrees_of_freedom, -self.score(before, after)))

    def error(self, before: Rows, after: Rows) -> float:
        """The standard error of the difference in level."""
        levels = self.series.level(before), self.series.level(after)
        excess = self.dispersion(after) - 1
        growth = min(levels[1] / levels[0], 10) if levels[0] else 1
        variances = self.usual * levels[0], (1 + excess * max(growth, 1)) * levels[1]
        exposures = [self.series.exposure[rows].sum() for rows in (before, after)]
        return float(np.sqrt(ratio(np.array(variances), np.array(exposures)).sum()))


def _typical(exposure: Floats) -> float:
    """The exposure of the bin that an average sample falls in."""
    return float(ratio(exposure @ exposure, exposure.sum()))
