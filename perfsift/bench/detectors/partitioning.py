"""The Mozilla study's offline methods that ruptures has (its table 3). Penalties are multiples of log n."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import ruptures

from perfsift.bench.detectors.scaling import standardised
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint
from perfsift.stats.arrays import running
from perfsift.stats.steps import best_step

_PENALTIES = (0.5, 1, 2, 3, 6, 12)


class _Squares(ruptures.base.BaseCost):  # type: ignore[misc]
    """The L2 cost from prefix sums. ruptures' own reads the whole segment at each call."""

    model, min_size = "squares", 1

    def fit(self, signal: Floats) -> "_Squares":
        self.signal = signal
        self._sums, self._squares = ([0.0, *np.cumsum(signal**power).tolist()] for power in (1, 2))
        return self

    def error(self, start: int, end: int) -> float:
        total = self._sums[end] - self._sums[start]
        return float(self._squares[end] - self._squares[start] - total * total / (end - start))


@dataclass(frozen=True)
class _Penalised:
    penalty: float = 3.0
    min_size: int = 2

    GRID: ClassVar[Grid] = {"penalty": _PENALTIES, "min_size": (2, 5)}

    def __post_init__(self) -> None:
        require(self.penalty > 0, "penalty must be above 0")
        require(self.min_size >= 1, "min_size must be at least 1")
        require(getattr(self, "max_changes", 1) >= 1, "max_changes must be at least 1")

    @property
    def least_points(self) -> int:
        return 2 * self.min_size

    def detect(self, values: Floats) -> list[ChangePoint]:
        scores = standardised(values)
        if len(values) < self.least_points or not scores.any():
            return []
        return [ChangePoint(int(end)) for end in self._ends(scores, self.penalty * math.log(len(values)))[:-1]]

    def _ends(self, scores: Floats, penalty: float) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Pelt(_Penalised):
    """PELT: the optimal partition by penalised least squares (Killick et al., 2012)."""

    def _ends(self, scores: Floats, penalty: float) -> Any:
        return ruptures.KernelCPD("linear", self.min_size).fit_predict(scores, pen=penalty)


@dataclass(frozen=True)
class Kcpa(_Penalised):
    """Kernel change point analysis (Harchaoui et al., 2008). Its Gaussian kernel sees any change of distribution."""

    penalty: float = 1.0
    bandwidth: float = 1.0  # in deviations of the series

    GRID: ClassVar[Grid] = {"penalty": _PENALTIES, "bandwidth": (0.3, 1, 3)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1e-6 <= self.bandwidth <= 1e6, "bandwidth must be from 1e-6 to 1e6")

    def _ends(self, scores: Floats, penalty: float) -> Any:
        kernel = {"gamma": 1 / (2 * self.bandwidth**2)}
        return ruptures.KernelCPD("rbf", self.min_size, params=kernel).fit_predict(scores, pen=penalty)


@dataclass(frozen=True)
class BinarySegmentation(_Penalised):
    """Binary segmentation: greedily adds the cut that lowers the cost most (Vostrikova, 1981)."""

    max_changes: int = 5

    GRID: ClassVar[Grid] = {"penalty": _PENALTIES, "max_changes": (5, 20, 100)}

    def _ends(self, scores: Floats, penalty: float) -> Any:
        search = ruptures.Binseg(custom_cost=_Squares(), min_size=self.min_size, jump=1).fit(scores)
        ends = search.predict(pen=penalty)
        return ends if len(ends) <= self.max_changes + 1 else search.predict(n_bkps=self.max_changes)


@dataclass(frozen=True)
class AtMostOneChange(_Penalised):
    """The best single cut (Hinkley, 1970)."""

    def _ends(self, scores: Floats, penalty: float) -> Any:
        cut, gain = best_step(running(scores), self.min_size)
        return [cut, len(scores)] if gain > penalty else [len(scores)]


@dataclass(frozen=True)
class SegmentNeighbourhoods(_Penalised):
    """The best partition for each number of changes, and the best of those (Auger and Lawrence, 1989)."""

    penalty: float = 2.0
    max_changes: int = 5

    GRID: ClassVar[Grid] = {"penalty": _PENALTIES, "max_changes": (5, 20)}
    most_points: ClassVar[int] = 20_000

    def _ends(self, scores: Floats, penalty: float) -> Any:
        search, cost = ruptures.KernelCPD("linear", self.min_size).fit(scores), _Squares().fit(scores)
        most = min(self.max_changes, len(scores) // self.min_size - 1)
        partitions = [[len(scores)], *(search.predict(n_bkps=count) for count in range(most, 0, -1))]
        return min(partitions, key=lambda ends: cost.sum_of_costs(ends) + penalty * len(ends))
