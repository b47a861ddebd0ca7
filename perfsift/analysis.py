"""The records of what detectors find in one series of values."""

from collections.abc import Sequence
from dataclasses import dataclass

from perfsift.findings import Cause
from perfsift.measurements import Measurements


@dataclass(frozen=True)
class ChangePoint:
    index: int  # the first point of the new level
    detected: int | None = None  # the point at which an online detector raised it
    p_value: float | None = None


@dataclass(frozen=True)
class Shift:
    """A change point, sized and judged."""

    point: ChangePoint
    before: float
    after: float
    interval: tuple[float, float]  # 95%, of `after - before`
    regression: bool
    causes: tuple[Cause, ...] = ()


@dataclass(frozen=True)
class Analysis:
    """With a `problem` the series could not be judged, which is never the same as finding nothing."""

    series: Measurements
    shifts: Sequence[Shift] = ()
    problem: str = ""
