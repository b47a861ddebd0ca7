"""What every streaming method offers."""

from typing import Protocol

from perfsift.bench.detectors.interface import ChangePoint
from perfsift.core.model import Floats


class Monitor(Protocol):
    """Watches one series, in bounded memory."""

    def update(self, values: Floats) -> list[ChangePoint]:
        """The alarms that the next values raise, however the series is cut into calls.

        Indices count from the first value ever given. NaN is a gap: it takes an index and is otherwise passed over.
        """
        ...
