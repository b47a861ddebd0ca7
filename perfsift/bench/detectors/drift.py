"""Drift detectors: those of river, and one with the Cramér-von Mises test."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from river import drift

from perfsift.bench.detectors.hybrids import cramer_von_mises_tail
from perfsift.bench.detectors.sequential import Sequential, Test
from perfsift.bench.detectors.settings import Grid, require


@dataclass(frozen=True)
class _Drift(Sequential):
    LEARNS_FROM: ClassVar[int] = 0  # they compare values with earlier ones, which must stay on one scale


def _as_test(detector: Any) -> Test:
    def test(score: float) -> bool:
        detector.update(score)
        return bool(detector.drift_detected)

    return test


@dataclass(frozen=True)
class PageHinkley(_Drift):
    """The Page-Hinkley test (Page, 1954): the cumulative excess over the running mean."""

    slack: float = 0.25
    limit: float = 15.0

    GRID: ClassVar[Grid] = {"slack": (0.05, 0.25, 1), "limit": (8, 15, 50, 150), "warm_up": (12, 30)}

    def new_test(self) -> Test:
        return _as_test(drift.PageHinkley(min_instances=self.warm_up + 1, delta=self.slack, threshold=self.limit))


@dataclass(frozen=True)
class Adwin(_Drift):
    """ADWIN (Bifet and Gavaldà, 2007): a window that grows until two parts of it have different means."""

    delta: float = 0.002

    GRID: ClassVar[Grid] = {"delta": (0.1, 0.002, 1e-5, 1e-9), "warm_up": (12, 30)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.delta < 1, "delta must be between 0 and 1")

    def new_test(self) -> Test:
        return _as_test(drift.ADWIN(delta=self.delta, clock=1))


@dataclass(frozen=True)
class _TwoWindows(_Drift):
    """The last `recent` values against the others among the last `window`."""

    window: int = 24
    recent: int = 10
    max_pvalue: float = 0.001

    GRID: ClassVar[Grid] = {"window": (24, 50, 100), "max_pvalue": (0.005, 0.001, 1e-4)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(2 <= self.recent <= self.window / 2, "recent must be from 2 to half of window")
        require(0 < self.max_pvalue < 1, "max_pvalue must be between 0 and 1")

    @property
    def least_points(self) -> int:
        return max(self.window, self.warm_up + 1)


@dataclass(frozen=True)
class Kswin(_TwoWindows):
    """KSWIN (Raab et al., 2020): the Kolmogorov-Smirnov test, against a sample of the older values."""

    def new_test(self) -> Test:
        return _as_test(drift.KSWIN(self.max_pvalue, self.window, self.recent, seed=0))


@dataclass(frozen=True)
class Cvmwin(_TwoWindows):
    """The Cramér-von Mises test between the two parts of the window (Ross and Adams, 2012)."""

    def new_test(self) -> Test:
        window: deque[float] = deque(maxlen=self.window)
        before, after = self.window - self.recent, self.recent

        def test(score: float) -> bool:
            window.append(score)
            if len(window) < self.window:
                return False
            values = np.array(window)
            older, recent = (np.sort(part).searchsorted(values, "right") for part in (values[:before], values[before:]))
            return _is_significant(int(((older * after - recent * before) ** 2).sum()), before, after, self.max_pvalue)

        return test


@lru_cache(100_000)
def _is_significant(squared_gaps: int, before: int, after: int, max_pvalue: float) -> bool:
    return bool(cramer_von_mises_tail(np.array([squared_gaps]), before, after)[0] < max_pvalue)
