"""Tests a difference in level against a series' own noise: its noise model, times the overdispersion of its history."""

import numpy as np
from scipy.special import stdtr

from perfsift.core.model import Floats
from perfsift.detect.series.windows import Rows, Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import block_length, dispersion

_CLEARLY = 2.2  # standard errors, a little beyond the confidence interval of a report


class Noise:
    """A quasi-likelihood test (quasi-Poisson, for counts) of the difference between two stretches of one series.

    The overdispersion is estimated from the first `history` bins, for stretches of about `compared` bins.
    """

    def __init__(self, series: Series, history: int, compared: int) -> None:
        known = slice(0, history)
        if (born := int(np.argmax(series.exposure > 0))) > history - compared > 0:  # new code has only its own days
            known, history = slice(born, None), len(series.exposure) - born
        length = block_length(history, compared)
        self.series = series
        self.usual = float(
            dispersion(running(series.sums[known]), running(series.exposure[known]), length, series.model)
        )
        # The model's part of the variance is known, and only the rest is estimated (Satterthwaite). Slow noise has
        # heavy tails, so that estimate counts for fewer blocks than it has.
        blocks, estimated = history / length - 1, max(1 - 1 / self.usual, 0.4)
        self.degrees_of_freedom = max(
            min(TUNING.series.block_worth * blocks, TUNING.series.most_freedom) / estimated**2, 2
        )
        self._usual_exposure = _typical(series.exposure[known])

    def dispersion(self, rows: Rows) -> float:
        """Return the overdispersion to expect in these bins, which is larger if they are busier than the history.

        Noise beyond the model's is proportional to the level, so more samples do not average it out.
        """
        busier = _typical(self.series.exposure[rows]) / self._usual_exposure if self._usual_exposure else 1
        return 1 + (self.usual - 1) * max(busier, 1)

    def variance(self, rows: Rows, level: float) -> float:
        """Return the variance of one unit of exposure in these bins at `level`, with the overdispersion."""
        return self.dispersion(rows) * self.series.variance(level)

    def score(self, before: Rows, after: Rows) -> float:
        """Return the z-score of the rise from `before` to `after`; negative for a fall."""
        sums, exposure, model = self.series.sums, self.series.exposure, self.series.model
        plain = model.score(sums[before].sum(), exposure[before].sum(), sums[after].sum(), exposure[after].sum())
        return float(plain / np.sqrt(max(self.dispersion(after), self._burstiness(after))))

    def _burstiness(self, rows: Rows) -> float:
        """Return a lower confidence bound on the overdispersion within these bins, from neighbouring pairs.

        It catches noise that the history lacks, such as restarts that have only just begun.
        """
        sums, exposure = self.series.sums[rows], self.series.exposure[rows]
        pair_sums, pair_exposure = sums[1:] + sums[:-1], exposure[1:] + exposure[:-1]
        share = ratio(exposure[1:], pair_exposure)
        expected = self.series.model.variance(pair_sums, pair_exposure) * share * (1 - share)
        seen = ratio(np.sum((sums[1:] - pair_sums * share) ** 2), np.sum(expected))
        return float(seen / (1 + 2 * np.sqrt(3 / max(len(sums), 1))))

    def p_value(self, before: Rows, after: Rows) -> float:
        """Return the one-sided p-value of `score`, from Student's t because the overdispersion is an estimate."""
        return float(stdtr(self.degrees_of_freedom, -self.score(before, after)))

    def error(self, before: Rows, after: Rows) -> float:
        """Return the standard error of the difference between the two levels.

        The history's overdispersion is taken to grow with the level. That says how far up a large rise may reach, but
        is no reason to doubt the rise, so by itself it does not widen the interval down to zero.
        """
        old, new = (self.series.variance(self.series.level(rows)) for rows in (before, after))
        excess = self.dispersion(after) - 1
        growth = min(new / old, 10) if old else 1
        variances = np.array([[self.usual * old, (1 + excess * factor) * new] for factor in (1, max(growth, 1))])
        exposures = np.array([self.series.exposure[rows].sum() for rows in (before, after)])
        plain, grown = np.sqrt(ratio(variances, exposures).sum(axis=1)).tolist()
        size = abs(self.series.level(after) - self.series.level(before))
        return float(min(grown, max(plain, size / _CLEARLY)))


def _typical(exposure: Floats) -> float:
    """Return the exposure-weighted mean exposure: that of the bin in which an average sample lies."""
    return float(ratio(exposure @ exposure, exposure.sum()))
