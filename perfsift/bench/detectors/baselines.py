"""Methods that ignore the values: the Mozilla study's baselines, which a real method must beat."""

from dataclasses import dataclass

from perfsift.bench.detectors.settings import require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Zero:
    """Finds nothing."""

    def detect(self, values: Floats) -> list[ChangePoint]:
        return []


@dataclass(frozen=True)
class Periodic:
    """Reports a change every so many runs."""

    every: int = 300

    def __post_init__(self) -> None:
        require(self.every >= 1, "every must be at least 1")

    def detect(self, values: Floats) -> list[ChangePoint]:
        return [ChangePoint(index, detected=index) for index in range(self.every, len(values), self.every)]
