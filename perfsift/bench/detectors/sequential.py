"""The base of the Mozilla study's online methods: learn a level, run a sequential test, restart after an alarm."""

import math
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from perfsift.bench.detectors.settings import require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint, Monitor
from perfsift.stats.arrays import running
from perfsift.stats.steps import best_step

Test = Callable[[float], bool]  # takes the next value's z-score, and returns whether to raise an alarm

_REMEMBERED = 200


@dataclass(frozen=True)
class Sequential:
    """An `OnlineDetector` made from a sequential test. A subclass gives `new_test`."""

    warm_up: int = 12

    LEARNS_FROM: ClassVar[int] = 100  # values: the level keeps improving after the warm-up, up to this many

    def __post_init__(self) -> None:
        require(2 <= self.warm_up <= _REMEMBERED, f"warm_up must be from 2 to {_REMEMBERED}")

    @property
    def least_points(self) -> int:
        return self.warm_up + 1

    def detect(self, values: Floats) -> list[ChangePoint]:
        return self.monitor().update(values)

    def monitor(self) -> Monitor:
        return _Restarting(self)

    def new_test(self) -> Test:
        """Return the test in its initial state."""
        raise NotImplementedError


class _Restarting:
    """The monitor of a `Sequential` method.

    The study puts a change at its alarm. Here that is `detected`, and `index` is a least-squares estimate.
    """

    def __init__(self, method: Sequential) -> None:
        self._method = method
        self._test: Test | None = None
        self._recent: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)
        self._seen = 0
        self._count, self._mean, self._squares = 0, 0.0, 0.0
        self._origin, self._unit = 0.0, 1.0

    def update(self, values: Floats) -> list[ChangePoint]:
        alarms = []
        for index, value in enumerate(values.tolist(), self._seen):
            if not math.isfinite(value):
                continue
            self._recent.append((index, value))
            if self._test is None:
                if len(self._recent) >= self._method.warm_up:
                    self._start()
            elif self._test(self._score(value)):
                alarms.append(ChangePoint(self._forget_old_level(), detected=index))
            elif self._count < self._method.LEARNS_FROM:
                self._learn(value)
        self._seen += len(values)
        return alarms

    def _start(self) -> None:
        known = [value for _, value in self._recent]
        self._origin, self._unit = statistics.median(known), max(map(abs, known)) or 1.0
        self._count, self._mean, self._squares, self._test = 0, 0.0, 0.0, self._method.new_test()
        for value in known:
            self._learn(value)
        for value in known:  # a test with a window needs them too
            self._test(self._score(value))

    def _relative(self, value: float) -> float:
        return min(max(value / self._unit - self._origin / self._unit, -1e100), 1e100)

    def _learn(self, value: float) -> None:
        """Update the level's mean and variance (Welford's algorithm)."""
        self._count += 1
        miss = self._relative(value) - self._mean
        self._mean += miss / self._count
        self._squares += miss * miss * (1 - 1 / self._count)

    def _score(self, value: float) -> float:
        deviation = max(math.sqrt(self._squares / (self._count - 1)), 1e-9)
        return min(max((self._relative(value) - self._mean) / deviation, -1e6), 1e6)

    def _forget_old_level(self) -> int:
        """Split the recent values by least squares, drop the older part, and return the new level's first index."""
        scores = np.array([self._score(value) for _, value in self._recent])
        for _ in range(best_step(running(scores))[0]):
            self._recent.popleft()
        self._test = None
        return self._recent[0][0]
