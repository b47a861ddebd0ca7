"""The interfaces of change point detectors: for a whole series, and for a stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from perfsift.core.model import Floats


@dataclass(frozen=True)
class ChangePoint:
    index: int  # the first point of the new level
    detected: int | None = None  # the point at which an online detector raised it
    p_value: float | None = None
    gradual: bool = False  # a drift begins here, and not a new level


class Detector(Protocol):
    """A frozen dataclass whose fields are its settings.

    It may have a `GRID` of the values worth searching, and the `least_points` and `most_points` that it can judge.
    """

    def detect(self, values: Floats) -> list[ChangePoint]:
        """The changes in finite values, in order. There may be any number of values, and a call keeps no state."""


@runtime_checkable
class ReplicateDetector(Protocol):
    """A detector that can also weigh each run's trials, where a file has them."""

    def detect_in_replicates(self, values: Floats, replicates: Sequence[Floats]) -> list[ChangePoint]: ...


class OnlineDetector(Detector, Protocol):
    """A detector that can also watch values as they arrive."""

    def monitor(self) -> "Monitor":
        """Return a new monitor, for one series."""


class Monitor(Protocol):
    """A streaming detector. It watches one series, in bounded memory."""

    def update(self, values: Floats) -> list[ChangePoint]:
        """Return the alarms that the next values raise, however the series is cut into calls.

        Indices count from the first value ever given. NaN is a gap: it takes an index and is otherwise passed over.
        """
