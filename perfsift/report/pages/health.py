"""The health of monitoring itself: whether each service still sends samples, and whether its scans have results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from perfsift.core.findings import Stage
from perfsift.core.runs import ScanRun
from perfsift.core.units import counted, format_duration
from perfsift.report.as_json import ScanRunJson
from perfsift.report.charts import Chart
from perfsift.report.schema import Document, JsonModel, Time
from perfsift.report.words import when

_MISSED_RUNS = 2
_FEW_DAYS = 14  # until the disk is full
_LEAST_SAMPLES = 100  # fewer can halve by chance


class Volume(NamedTuple):
    hosts: float
    samples: float


@dataclass(frozen=True)
class Coverage:
    """How many hosts send how many samples, now and usually."""

    present: Volume
    usual: Volume

    @property
    def lacks_hosts(self) -> bool:
        """Whether over half of the hosts are gone. No hosts at all means that the label `host` was dropped."""
        return 0 < self.present.hosts < self.usual.hosts / 2

    @property
    def has_dropped(self) -> bool:
        return self.lacks_hosts or self.usual.samples > max(2 * self.present.samples, _LEAST_SAMPLES)


@dataclass(frozen=True)
class ScanHealth:
    name: str
    run: ScanRun | None  # the latest
    every: int | None = None  # None where no schedule runs it
    threshold: float | None = None
    ready: int | None = None  # while a new service's history is too short for it: when its first result is due

    @property
    def funnel(self) -> list[tuple[str, int, int]]:
        """Each stage that removed candidates, with how many it removed and how many it left."""
        left, steps = self.run.candidates if self.run else 0, []
        for stage in get_args(Stage):
            if removed := self.run.removed.get(stage) if self.run else 0:
                steps.append((stage, removed, left := left - removed))
        return steps


@dataclass(frozen=True)
class ServiceHealth:
    name: str
    now: int
    scans: Sequence[ScanHealth]
    is_profiled: bool = True  # a suite of benchmarks has no samples to miss
    last_sample: int | None = None
    silence_limit: int = 0  # the seconds without samples after which it is silent
    rate: float | None = None  # samples a second, in its latest bins
    chart: Chart | None = None
    agents: Mapping[str, int] = field(default_factory=dict)  # when each host was last seen
    coverage: Coverage | None = None  # unless it is silent

    def is_silent(self, last_seen: int | None) -> bool:
        return self.is_profiled and (last_seen is None or self.now - last_seen > self.silence_limit)

    @property
    def sending(self) -> int:
        return sum(not self.is_silent(time) for time in self.agents.values())

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings()) if self.scans else []  # without scans, it is retired

    @property
    def is_new(self) -> bool:
        """Whether it sends samples, and all its scans still wait for history."""
        return bool(self.notes) and all(scan.ready for scan in self.scans)

    @property
    def notes(self) -> list[str]:
        """What a new service waits for, which is no fault."""
        waiting = [scan for scan in self.scans if scan.ready]
        if self.last_sample is None or self.is_silent(self.last_sample) or not waiting:
            return []
        start = f"Samples of {self.name} have arrived, the latest on {when(self.last_sample)}."
        firsts = ", and ".join(f"the scan “{scan.name}” from {when(scan.ready or 0)}" for scan in waiting)
        return [f"{start} If they keep coming, there is enough history for {firsts}."]

    def _warnings(self) -> Iterator[str]:
        if is_silent := self.is_silent(self.last_sample):
            since = (
                "has sent no samples yet"
                if self.last_sample is None
                else f"has been silent since {when(self.last_sample)}"
            )
            yield f"{self.name} {since}, so new regressions in it cannot be seen."
        elif self.coverage and self.coverage.has_dropped:
            present, usual = self.coverage.present, self.coverage.usual
            if self.coverage.lacks_hosts:
                loss = f"Most hosts of {self.name} have stopped sending: {present.hosts:,.0f} of {usual.hosts:,.0f}"
                loss += " still send" + "s" * (present.hosts == 1)
            else:
                loss = f"Most samples of {self.name} have stopped: {present.samples / usual.samples:.0%} still come"
            yield f"{loss}. Regressions in the rest cannot be seen."
        for scan in (scan for scan in self.scans if not scan.ready):
            name = f"{self.name}/{scan.name}"
            if scan.run is None:
                if not is_silent or self.last_sample is not None:
                    yield f"{name} has not run yet."
            elif scan.run.problem:
                yield f"{name} could not check for slowdowns: {scan.run.problem.rstrip('.')}."
            elif (
                scan.every
                and not is_silent
                and self.now - scan.run.as_of > _MISSED_RUNS * scan.every + self.silence_limit
            ):
                yield f"{name} should run every {format_duration(scan.every)}, and last ran {when(scan.run.as_of)}."
            elif scan.run.is_partial and not is_silent:
                yield f"{name} lacked recent samples or a metric, so it may have missed a regression."
            elif scan.run.is_coarse:
                yield f"{name} has too few samples with names to detect even a large regression. See `perfsift report`."


@dataclass(frozen=True)
class Undelivered:
    """A notification that has not reached where it should go."""

    destination: str
    regression: str
    attempts: int
    time: int  # of the last attempt
    error: str


@dataclass(frozen=True)
class StoreHealth:
    bytes: int
    bytes_per_day: float
    free_bytes: int | None  # None in a bucket
    is_pruned: bool  # as it ages

    @property
    def days_left(self) -> float | None:
        if self.free_bytes is None or (self.bytes_per_day <= 0 and self.free_bytes):
            return None
        return self.free_bytes / self.bytes_per_day if self.free_bytes else 0

    @property
    def warnings(self) -> list[str]:
        if (days := self.days_left) is None or days >= _FEW_DAYS:
            return []
        left = f"will be full in about {counted(round(days), 'day')}" if days >= 1 else "is full, or will be today"
        setting = "a shorter `retention`" if self.is_pruned else "`retention.prune_after`"
        return [f"The store's disk {left}. Add space, or set {setting}."]


@dataclass(frozen=True)
class Health:
    now: int
    services: Sequence[ServiceHealth]
    undelivered: Sequence[Undelivered] = ()
    store: StoreHealth | None = None

    @property
    def warnings(self) -> list[str]:
        destinations = dict.fromkeys(failure.destination for failure in self.undelivered)
        return [
            *(warning for service in self.services for warning in service.warnings),
            *(f"Notifications to {destination} are failing." for destination in destinations),
            *(self.store.warnings if self.store else ()),
        ]

    @property
    def notes(self) -> list[str]:
        return [note for service in self.services for note in service.notes]


class AgentJson(JsonModel):
    host: str
    last_seen: Time


class ServiceHealthJson(JsonModel):
    service: str
    silent: bool
    last_sample: Time | None
    samples_per_second: float | None
    agents: list[AgentJson]
    scans: list[ScanRunJson]


class UndeliveredJson(JsonModel):
    destination: str
    regression: str
    attempts: int
    time: Time
    error: str


class StoreHealthJson(JsonModel):
    bytes: int
    bytes_per_day: float
    free_bytes: int | None
    days_left: float | None


class HealthJson(Document):
    healthy: bool
    warnings: list[str]
    notes: list[str]
    services: list[ServiceHealthJson]
    undelivered: list[UndeliveredJson]
    store: StoreHealthJson | None


def health_json(health: Health) -> HealthJson:
    services = [
        ServiceHealthJson.of(
            service,
            service=service.name,
            silent=service.is_silent(service.last_sample),
            samples_per_second=service.rate,
            agents=[AgentJson.of(host=host, last_seen=time) for host, time in service.agents.items()],
            scans=[scan.run for scan in service.scans if scan.run],
        )
        for service in health.services
    ]
    return HealthJson.of(health, healthy=bool(health.services) and not health.warnings, services=services)
