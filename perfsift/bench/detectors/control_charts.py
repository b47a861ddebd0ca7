"""Control charts. Their limits are in standard deviations of the level that they have learned."""

import math
from dataclasses import dataclass
from typing import ClassVar

from perfsift.bench.detectors.sequential import Sequential, Test
from perfsift.bench.detectors.settings import Grid, require


@dataclass(frozen=True)
class Shewhart(Sequential):
    """The Shewhart chart (1930): one value beyond the limit."""

    limit: float = 4.0

    GRID: ClassVar[Grid] = {"limit": (3, 4, 6, 10), "warm_up": (12, 30)}

    def new_test(self) -> Test:
        return lambda score: abs(score) > self.limit


@dataclass(frozen=True)
class CusumChart(Sequential):
    """The two-sided CUSUM chart (Page, 1954)."""

    slack: float = 0.5
    limit: float = 8.0

    GRID: ClassVar[Grid] = {"slack": (0.5, 1, 2), "limit": (5, 8, 16, 32), "warm_up": (12, 30)}

    def new_test(self) -> Test:
        up = down = 0.0

        def test(score: float) -> bool:
            nonlocal up, down
            up, down = max(up + score - self.slack, 0), max(down - score - self.slack, 0)
            return max(up, down) > self.limit

        return test


@dataclass(frozen=True)
class EwmaChart(Sequential):
    """The EWMA chart (Lucas and Saccucci, 1990): an exponentially weighted mean beyond the limit."""

    weight: float = 0.2
    limit: float = 4.0

    GRID: ClassVar[Grid] = {"weight": (0.05, 0.2, 0.5), "limit": (3, 4, 6, 10), "warm_up": (12, 30)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.weight <= 1, "weight must be above 0 and at most 1")

    def new_test(self) -> Test:
        mean, bound = 0.0, self.limit * math.sqrt(self.weight / (2 - self.weight))

        def test(score: float) -> bool:
            nonlocal mean
            mean += self.weight * (score - mean)
            return abs(mean) > bound

        return test


@dataclass(frozen=True)
class Sprt(Sequential):
    """Wald's sequential probability ratio test (1945), up and down. Each restarts when it accepts the old level."""

    shift: float = 2.0
    alpha: float = 0.0001
    beta: float = 0.05

    GRID: ClassVar[Grid] = {"shift": (1, 2, 4), "alpha": (1e-2, 1e-4, 1e-8), "warm_up": (12, 30)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.alpha < 0.5 and 0 < self.beta < 0.5, "alpha and beta must be between 0 and 0.5")

    def new_test(self) -> Test:
        reject, accept = math.log((1 - self.beta) / self.alpha), math.log(self.beta / (1 - self.alpha))
        ratios = {self.shift: 0.0, -self.shift: 0.0}

        def test(score: float) -> bool:
            for shift, ratio in ratios.items():
                ratios[shift] = (ratio if ratio > accept else 0) + shift * (score - shift / 2)
            return max(ratios.values()) > reject

        return test
