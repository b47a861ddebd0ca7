"""Bayesian online change-point detection (Adams and MacKay, 2007), for normal noise of unknown mean and variance."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from perfsift.bench.detectors.sequential import Sequential, Test
from perfsift.bench.detectors.settings import Grid, require

_MOST_HYPOTHESES = 60
_SHAPE, _RATE = 1.0, 1.0  # of the prior on the variance
_LEAST_RUN = 3  # a shorter run is an outlier so far


@dataclass(frozen=True)
class Bocpd(Sequential):
    """Raises an alarm once the posterior says that a new level has begun and lasted a few runs."""

    expected_run: float = 250.0
    prior_weight: float = 0.1  # the values that the prior on a new level's mean is worth
    confidence: float = 0.95

    GRID: ClassVar[Grid] = {"expected_run": (50, 250, 5000), "prior_weight": (0.01, 0.1, 1), "confidence": (0.8, 0.95)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.expected_run > 1, "expected_run must be above 1")
        require(self.prior_weight > 0, "prior_weight must be above 0")
        require(0 < self.confidence < 1, "confidence must be between 0 and 1")

    def new_test(self) -> Test:
        # A column for each run-length hypothesis; the first says that the level never changed.
        state = np.zeros((4, _MOST_HYPOTHESES))
        log_odds, counts, means, rates = state
        log_odds[1:], rates[:] = -np.inf, _RATE
        hazard = -math.log(self.expected_run - 1)

        def test(score: float) -> bool:
            if counts[0]:  # the least likely hypothesis makes room for a run that begins now
                state[:, 1 + log_odds[1:].argmin()] = hazard, 0, 0, _RATE
            weights, shapes = self.prior_weight + counts, _SHAPE + counts / 2
            misses = score - means
            grown = rates + weights * misses**2 / (2 * (weights + 1))
            log_odds[:] += gammaln(shapes + 0.5) - gammaln(shapes) + np.log(weights / (weights + 1) / grown) / 2
            log_odds[:] += shapes * np.log(rates / grown)
            counts[:], means[:], rates[:] = counts + 1, means + misses / (weights + 1), grown
            log_odds[:] -= np.logaddexp.reduce(log_odds)
            return bool(np.exp(log_odds[1:][counts[1:] >= _LEAST_RUN]).sum() > self.confidence)

        return test
