"""Gathers each service's state of health."""

from dataclasses import replace

import numpy as np

from perfsift.config import Config, Scan
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, MINUTE
from perfsift.queries.charting import ChartSource
from perfsift.queries.coverage import coverage
from perfsift.report.contents import Report
from perfsift.report.pages.health import Coverage, Health, ScanHealth, ServiceHealth, StoreHealth, Undelivered
from perfsift.scan.services import service_names
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.disks import free_bytes, is_full
from perfsift.store.reading import Span
from perfsift.store.selecting import senders
from perfsift.store.usage import size_and_growth

_LEAST_SILENCE = 15 * MINUTE
_SILENCE_BINS = 3
_CHART_BINS = 288


def gather_health(config: Config, report: Report, now: int, in_detail: bool = False) -> Health:
    """Return every service's health. `in_detail` adds agents and sample rates, which reads a day of samples."""
    runs, services = {(run.service, run.scan): run for run in report.runs}, []
    for name in (names := service_names(config)):
        source = ChartSource.of(config, name)
        settings = source.service
        scans = []
        for scan in settings.scans:
            run = runs.get((name, scan.name))
            scans.append(ScanHealth(scan.name, run, scan.every, scan.least_change, _ready(source, scan, run, now)))
        silence_limit = max(_LEAST_SILENCE, _SILENCE_BINS * settings.bin)
        extent = _extent(source, now + silence_limit)
        is_profiled = bool(extent or settings.processes or not settings.metrics)
        service = ServiceHealth(name, now, scans, is_profiled, extent[1] if extent else None, silence_limit)
        if extent and not service.is_silent(extent[1]):
            service = replace(service, coverage=_coverage(source, extent[0], min(extent[1], now), silence_limit))
        services.append(_detailed(service, source, min(extent[1], now)) if in_detail and extent else service)
    suites = (run for run in report.runs if run.service not in names)
    services += [ServiceHealth(run.service, now, [ScanHealth(run.scan, run)], is_profiled=False) for run in suites]
    channels = {channel.name for channel in config.notify.channels}  # one that is gone is owed nothing
    failed = [delivery for delivery in State.of(config).deliveries.failed() if delivery.channel in channels]
    undelivered = [
        Undelivered(delivery.channel, delivery.regression, delivery.attempts, delivery.time, delivery.error)
        for delivery in failed
    ]
    return Health(now, services, undelivered, _store_health(config, now, in_detail))


def _store_health(config: Config, now: int, may_measure: bool) -> StoreHealth | None:
    store = Store.of(config)
    if not (found := size_and_growth(store, now, may_measure)):
        return None
    free = None if store.bucket else 0 if is_full(store.root) else free_bytes(store.root)
    return StoreHealth(*found, free, (config.retention.prune_after or store.default_pruning()) != "never")


def _extent(source: ChartSource, until: int) -> tuple[int, int] | None:
    """Return the first and last sample times up to `until`: one fast clock would hide that all hosts are silent."""
    store, name = source.store, source.name
    if not (extent := store.extent(name)) or not extent[0] <= until < extent[1]:
        return extent
    times = store.despite_damage(name, lambda: Span.of(store.files(name), 0, until, source.service.bin).bins.times)
    return extent[0], max([extent[0], *times[-1:].tolist()])


def _ready(source: ChartSource, scan: Scan, run: ScanRun | None, now: int) -> int | None:
    """Return the time of the scan's first run with enough history, or None if that has passed."""
    if not source.extent or (run and not run.problem.startswith("too little")):
        return None
    enough = source.extent[0] + MIN_HISTORY_BINS * source.service.bin + scan.analysis + scan.extended
    turn = enough + -enough % scan.every
    return turn if now < turn + _LEAST_SILENCE else None


def _coverage(source: ChartSource, first: int, last: int, silence_limit: int) -> Coverage:
    """Return the coverage of the latest finished bins; the last one is still being filled."""
    store, name, width = source.store, source.name, source.service.bin
    length = silence_limit + -silence_limit % width
    return store.despite_damage(name, lambda: coverage(store.files(name), first, last, length, width))


def _detailed(service: ServiceHealth, source: ChartSource, last: int) -> ServiceHealth:
    store, name = source.store, source.name
    chart = source.chart((last - _CHART_BINS * source.service.bin, last + 1))
    rates = chart.lines[0].values if chart else np.array([])
    rates = rates[np.isfinite(rates)][-_SILENCE_BINS:]
    rate = 0 if service.is_silent(last) else float(np.median(rates)) if len(rates) else None
    agents: dict[str, int] = {}
    for sender in store.despite_damage(name, lambda: senders(store.files(name), last - DAY, last + 1)):
        if host := sender.labels.get("host"):
            agents[host] = max(sender.last, agents.get(host, 0))
    return replace(service, rate=rate, chart=chart, agents=agents)
