"""Gathers each service's state of health."""

from dataclasses import replace

import numpy as np

from perfsift.config import Config, Scan
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.findings import ScanRun
from perfsift.core.units import DAY, MINUTE
from perfsift.queries.attendance import attendance
from perfsift.queries.charting import Charter
from perfsift.report.contents import Report
from perfsift.report.pages.health import Attendance, Health, ScanHealth, ServiceHealth, Undelivered
from perfsift.scan.services import service_names
from perfsift.state.deliveries import Deliveries
from perfsift.store import Store
from perfsift.store.reading import Span
from perfsift.store.selecting import senders

_LEAST_PATIENCE = 15 * MINUTE
_PATIENCE_BINS = 3
_CHART_BINS = 288


def gather_health(config: Config, report: Report, now: int, in_detail: bool = False) -> Health:
    """The warnings need no detail, for which a day of samples is read."""
    runs, services = {(run.service, run.scan): run for run in report.runs}, []
    for name in (names := service_names(config)):
        charter = Charter.of(config, name)
        settings = charter.service
        scans = []
        for one in settings.scans:
            run = runs.get((name, one.name))
            scans.append(ScanHealth(one.name, run, one.every, one.least_change, _ready(charter, one, run, now)))
        patience = max(_LEAST_PATIENCE, _PATIENCE_BINS * settings.bin)
        extent = _extent(charter, now + patience)
        is_profiled = bool(extent or settings.processes or not settings.metrics)
        service = ServiceHealth(name, now, scans, is_profiled, extent[1] if extent else None, patience)
        if extent and not service.is_silent(extent[1]):
            service = replace(service, attendance=_attendance(charter, extent[0], min(extent[1], now), patience))
        services.append(_detailed(service, charter, min(extent[1], now)) if in_detail and extent else service)
    suites = (run for run in report.runs if run.service not in names)
    services += [ServiceHealth(run.service, now, [ScanHealth(run.scan, run)], is_profiled=False) for run in suites]
    channels = {channel.name for channel in config.notify.channels}  # one that is gone is owed nothing
    failed = [one for one in Deliveries(Store.of(config)).failed() if one.channel in channels]
    undelivered = [Undelivered(one.channel, one.regression, one.attempts, one.time, one.error) for one in failed]
    return Health(now, services, undelivered)


def _extent(charter: Charter, until: int) -> tuple[int, int] | None:
    """Without samples from the future: one wrong clock would hide the silence of all other hosts."""
    store, name = charter.store, charter.name
    if not (extent := store.extent(name)) or not extent[0] <= until < extent[1]:
        return extent
    times = store.despite_damage(name, lambda: Span.of(store.files(name), 0, until, charter.service.bin).bins.times)
    return extent[0], max([extent[0], *times[-1:].tolist()])


def _ready(charter: Charter, scan: Scan, run: ScanRun | None, now: int) -> int | None:
    """The scan's first turn with history enough, while that is still to come."""
    if not charter.extent or (run and not run.problem.startswith("too little")):
        return None
    enough = charter.extent[0] + MIN_HISTORY_BINS * charter.service.bin + scan.analysis + scan.extended
    turn = enough + -enough % scan.every
    return turn if now < turn + _LEAST_PATIENCE else None


def _attendance(charter: Charter, first: int, last: int, patience: int) -> Attendance:
    """Of whole bins: the last is still being filled."""
    store, name, width = charter.store, charter.name, charter.service.bin
    length = patience + -patience % width
    return store.despite_damage(name, lambda: attendance(store.files(name), first, last, length, width))


def _detailed(service: ServiceHealth, charter: Charter, last: int) -> ServiceHealth:
    store, name = charter.store, charter.name
    chart = charter.chart((last - _CHART_BINS * charter.service.bin, last + 1))
    rates = chart.lines[0].values if chart else np.array([])
    rates = rates[np.isfinite(rates)][-_PATIENCE_BINS:]
    rate = 0 if service.is_silent(last) else float(np.median(rates)) if len(rates) else None
    agents: dict[str, int] = {}
    for sender in store.despite_damage(name, lambda: senders(store.files(name), last - DAY, last + 1)):
        if host := sender.labels.get("host"):
            agents[host] = max(sender.last, agents.get(host, 0))
    return replace(service, rate=rate, chart=chart, agents=agents)
