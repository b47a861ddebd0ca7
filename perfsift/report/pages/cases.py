"""What the pages say of one regression, and of a span of samples, beyond what a report has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import Field

from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.units import format_time
from perfsift.regressions.regression import Regression
from perfsift.report.as_json import SubroutineJson, subroutine_fields
from perfsift.report.charts import Chart
from perfsift.report.flames import Flame
from perfsift.report.schema import Document, JsonModel, Time

Period = tuple[int, int]  # the end is excluded

_FAR = 0.25  # of a regression's size


@dataclass(frozen=True)
class Case:
    regression: Regression
    charts: Sequence[Chart]
    flame: Flame | None = None
    periods: tuple[Period, Period] | None = None  # the flame's sides; without them it has only what the scan kept
    sampled: tuple[float, float] | None = None  # the subroutine's plain shares in those

    @property
    def is_scaled_far(self) -> bool:
        """Whether the flame's own samples differ from the report's figures by enough to mislead."""
        regression = self.regression
        pairs = zip(self.sampled or (), (regression.before, regression.after), strict=False)
        return any(abs(plain - reported) > _FAR * regression.size for plain, reported in pairs)

    @property
    def span(self) -> dict[str, str]:
        """What its first chart shows, as a link to the profile asks for it."""
        if not (self.regression.measure.is_share and self.charts):
            return {}
        times = self.charts[0].x
        return {"from": format_time(times[0]), "to": format_time(times[-1] + 1)}


@dataclass(frozen=True)
class Hotspot:
    subroutine: str
    own: float
    inclusive: float


@dataclass(frozen=True)
class Exploration:
    service: str
    period: Period
    extent: Period  # of all its samples
    subroutine: str
    chart: Chart | None  # None where the period has no samples
    flame: Flame | None
    hotspots: Sequence[Hotspot]  # the most own samples first
    matches: Sequence[str] = ()  # where the subroutine's name fits several, or only nearly


@dataclass(frozen=True)
class Amounts:
    """A span of a service's waiting or memory. Without samples in it, there is no chart and no flame graph."""

    service: str
    type: ProfileType
    types: Sequence[ProfileType]  # all such types that the service has
    period: Period
    chart: Chart | None = None
    flame: Flame | None = None

    @property
    def choices(self) -> list[tuple[str, str]]:
        return [(type, PROFILE_TYPES[type].title) for type in self.types]


class PointJson(JsonModel):
    """One bin: a subroutine's shares of the CPU or, where none was asked for, the sample rate."""

    time: Time
    inclusive: float | None = None
    own: float | None = None
    samples_per_second: float | None = None


class HotspotJson(SubroutineJson):
    own: float
    inclusive: float


class ProfileJson(Document):
    service: str
    start: Time = Field(alias="from")
    end: Time = Field(alias="to")
    subroutine: str | None = None
    file: str | None = None
    series: list[PointJson]
    """A bin without samples is left out."""
    subroutines: list[HotspotJson]


def exploration_json(seen: Exploration) -> ProfileJson:
    points: list[PointJson] = []
    if seen.chart:
        columns = seen.chart.x.tolist(), seen.chart.lines[0].values.tolist(), seen.chart.lines[-1].values.tolist()
        for time, first, last in zip(*columns, strict=True):
            values = {"inclusive": first, "own": last} if seen.subroutine else {"samples_per_second": first}
            points += [PointJson.of(time=time, **values)] if math.isfinite(first) else []
    return ProfileJson.of(
        seen,
        start=seen.period[0],
        end=seen.period[1],
        **(subroutine_fields(seen.subroutine) if seen.subroutine else {}),
        series=points,
        subroutines=[HotspotJson.of(spot, **subroutine_fields(spot.subroutine)) for spot in seen.hotspots],
    )
