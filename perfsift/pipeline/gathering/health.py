"""Gathers each service's state of health."""

from dataclasses import replace

import numpy as np

from perfsift.config import Config
from perfsift.pipeline.gathering.charting import Charter
from perfsift.pipeline.services import service_names
from perfsift.report.contents import Report
from perfsift.report.pages.health import Health, ScanHealth, ServiceHealth, Undelivered
from perfsift.store import Store
from perfsift.store.deliveries import Deliveries
from perfsift.store.selecting import senders
from perfsift.units import DAY, MINUTE

_LEAST_PATIENCE = 15 * MINUTE
_PATIENCE_BINS = 3
_CHART_BINS = 288
_RATE_BINS = 12


def gather_health(config: Config, report: Report, now: int, in_detail: bool = False) -> Health:
    """The warnings need no detail, for which samples are read."""
    runs, services = {(run.service, run.scan): run for run in report.runs}, []
    for name in (names := service_names(config)):
        charter = Charter.of(config, name)
        extent, settings = charter.store.extent(name), charter.service
        scans = [
            ScanHealth(one.name, runs.get((name, one.name)), one.every, one.least_change) for one in settings.scans
        ]
        patience = max(_LEAST_PATIENCE, _PATIENCE_BINS * settings.bin)
        is_profiled = bool(extent or settings.processes or not settings.metrics)
        service = ServiceHealth(name, now, scans, is_profiled, extent[1] if extent else None, patience)
        services.append(_detailed(service, charter, extent[1]) if in_detail and extent else service)
    suites = (run for run in report.runs if run.service not in names)
    services += [ServiceHealth(run.service, now, [ScanHealth(run.scan, run)], is_profiled=False) for run in suites]
    channels = {channel.name for channel in config.notify.channels}  # one that is gone is owed nothing
    failed = [one for one in Deliveries(Store.of(config)).failed() if one.channel in channels]
    undelivered = [Undelivered(one.channel, one.regression, one.attempts, one.time, one.error) for one in failed]
    return Health(now, services, undelivered)


def _detailed(service: ServiceHealth, charter: Charter, last: int) -> ServiceHealth:
    store, name = charter.store, charter.name
    chart = charter.chart((last - _CHART_BINS * charter.service.bin, last + 1))
    rates = chart.lines[0].values if chart else np.array([])
    rates = rates[np.isfinite(rates)][-_RATE_BINS:]
    agents: dict[str, int] = {}
    for sender in store.despite_damage(name, lambda: senders(store.files(name), last - DAY, last + 1)):
        if host := sender.labels.get("host"):
            agents[host] = max(sender.last, agents.get(host, 0))
    return replace(service, rate=float(np.median(rates)) if len(rates) else None, chart=chart, agents=agents)
