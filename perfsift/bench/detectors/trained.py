"""The online methods of `detect.online`, whose thresholds come from a trained model and not from settings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint, Monitor


@dataclass(frozen=True)
class Trained:
    """One statistic or one fusion of them all. `detect` replays the series through a new monitor."""

    new_monitor: Callable[[], Monitor]
    least_points: ClassVar[int] = 10

    def detect(self, values: Floats) -> list[ChangePoint]:
        return self.monitor().update(values)

    def monitor(self) -> Monitor:
        return self.new_monitor()
