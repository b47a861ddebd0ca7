"""The noise of counts: X that each series' own history shows."""

import numpy as np
from scipy.special import stdtr

from perfsift.core.model import Floats
from perfsift.detect.series.windows import Rows, Series
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import block_length, dispersion

_BLOCK_WORTH, _MOST_BLOCKS = 0.6, 20


class Noise:
    """One series' noise, learnt from its first `history` bins for comparing stretches of about `compared` bins."""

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
        self.degrees_of_freedom = max(min(_BLOCK_WORTH * blocks, _MOST_BLOCKS) / estimated**2, 2)
        self._usual_exposure = _typical(series.exposure[known])

    def dispersion(self, rows: Rows) -> float:
        """What lies beyond Poisson's noise is proportional to the level, so it weighs more with more samples."""
        busier = _typical(self.series.exposure[rows]) / self._usual_exposure if self._usual_exposure else 1
        return 1 + (self.usual - 1) * max(busier, 1)

    def variance(self, rows: Rows, level: float) -> float:
        """Return the variance of one unit of exposure in these bins at `level`, with the overdispersion."""
        return self.dispersion(rows) * self.series.variance(level)

    def score(self, before: Rows, after: Rows) -> float:
        """By how many standard errors the level is higher `after`."""
        sums, exposure, model = self.series.sums, self.series.exposure, self.series.model
        plain = model.score(sums[before].sum(), exposure[before].sum(), sums[after].sum(), exposure[after].sum())
        return float(plain / np.sqrt(max(self.dispersion(after), self._burstiness(after))))

    def _burstiness(self, rows: Rows) -> float:
        """The least dispersion that these bins themselves show. No history tells of restarts that have only begun."""
        sums, exposure = self.series.sums[rows], self.series.exposure[rows]
        pair_sums, pair_exposure = sums[1:] + sums[:-1], exposure[1:] + exposure[:-1]
        share = ratio(exposure[1:], pair_exposure)
        expected = self.series.model.variance(pair_sums, pair_exposure) * share * (1 - share)
        seen = ratio(np.sum((sums[1:] - pair_sums * share) ** 2), np.sum(expected))
        return float(seen / (1 + 2 * np.sqrt(3 / max(len(sums), 1))))

    def p_value(self, before: Rows, after: Rows) -> float:
        """One-sided, and from Student's t because the dispersion is itself an estimate."""
        return float(stdtr(self.degrees_of_freedom, -self.score(before, after)))

    def error(self, before: Rows, after: Rows) -> float:
        """The standard error of the difference in level."""
        old, new = (self.series.variance(self.series.level(rows)) for rows in (before, after))
        excess = self.dispersion(after) - 1
        growth = min(new / old, 10) if old else 1
        variances = self.usual * old, (1 + excess * max(growth, 1)) * new
        exposures = [self.series.exposure[rows].sum() for rows in (before, after)]
        return float(np.sqrt(ratio(np.array(variances), np.array(exposures)).sum()))


def _typical(exposure: Floats) -> float:
    """The exposure of the bin that an average sample falls in."""
    return float(ratio(exposure @ exposure, exposure.sum()))
