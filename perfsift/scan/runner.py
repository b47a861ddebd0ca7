"""Runs the scans of every service, as of one time or on their schedule through a span."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from perfsift.config import Config, Scan, Service
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.errors import BugError, InputError, PerfsiftError
from perfsift.core.runs import ScanRun
from perfsift.regressions.regression import Regression
from perfsift.scan.executors import Executors
from perfsift.scan.metrics.scanning import ServiceMetrics
from perfsift.scan.requests import pull_requests
from perfsift.scan.scanner import Scanner
from perfsift.scan.services import open_changes, service_names
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.locks import LostLeaseError

PlannedRun = tuple[int, Scan]  # the time as of which to run, and the scan
Plan = dict[str, list[PlannedRun]]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    run: ScanRun
    news: Sequence[Regression] = ()  # those that it opened, or saw recover
    error: PerfsiftError | None = None  # what stopped the service's scans, or kept a metric from them


def plan_scans(config: Config, as_of: int, replay_from: int | None = None, only: Sequence[str] = ()) -> Plan:
    """Return the scans to run for each service, in order of time: one of each at `as_of`, or a whole replay."""
    if replay_from is not None and replay_from > as_of:
        raise InputError("the replay would begin after it ends", "Give a time before --as-of.", "--replay-from")
    store, names = Store.of(config), service_names(config, only)
    extents = {
        name: (0, as_of) if config.service(name).metrics else store.extent(name, store.main_type(name))
        for name in names
    }
    return {name: _planned_runs(config.service(name), as_of, replay_from, extents[name]) for name in names}


def _planned_runs(
    service: Service, as_of: int, replay_from: int | None, extent: tuple[int, int] | None
) -> list[PlannedRun]:
    """Return one service's runs. A replay skips those whose windows have no samples, but the last runs to say so."""
    planned = []
    for scan in service.scans:
        if replay_from is not None and extent:
            first, last = extent[0] + scan.analysis + scan.extended, extent[1] + scan.analysis + scan.extended
            start = replay_from + max(0, (first - replay_from) // scan.every) * scan.every
            planned += [(time, scan) for time in range(start, min(as_of, last), scan.every)]
        planned.append((as_of, scan))
    return sorted(planned, key=lambda entry: entry[0])


def with_missed_runs(config: Config, plan: Plan) -> Plan:
    """Return the plan with the fewest extra runs that cover the time since each scan last ran, within its history."""
    state, whole = State.of(config), {}
    for name, planned in plan.items():
        missed = []
        if extent := state.store.extent(name, state.store.main_type(name)):
            for as_of, scan in (entry for entry in planned if entry[1].kind != "online"):  # a late warning is of no use
                judged = state.scans.judged_times(name, scan.name, as_of - scan.history, as_of + 1)
                possible = extent[0] + MIN_HISTORY_BINS * config.service(name).bin + scan.extended
                last = judged[-1] if judged else max(as_of - scan.history, possible)
                end = min(as_of, extent[1] + scan.analysis + scan.extended)
                missed += [(time, scan) for time in range(last + scan.analysis, end, scan.analysis)]
        whole[name] = sorted([*missed, *planned], key=lambda entry: entry[0])
    return whole


def run_plan(config: Config, plan: Plan) -> Iterator[Result]:
    """Yield a result for each planned run. A failure ends that service's runs, and the other services go on."""
    state = State.of(config)
    state.database.tie_to_bucket()
    with Executors(config) as executors:
        for name, planned in ((name, planned) for name, planned in plan.items() if planned):
            service, done = config.service(name), 0
            try:
                with open_changes(state, name, service, fetch=True) as changes, state.store.locked(name, "scanning"):
                    pull_requests(state.store, name, service, planned[-1][0])
                    metrics = ServiceMetrics.collected(state.store, name, service, planned)
                    scanner = Scanner(state, name, service, changes, metrics, executors)
                    for as_of, scan in planned:
                        run, news = scanner.run_once(as_of, scan)
                        done += 1
                        yield Result(run, news, metrics.failure if done == len(planned) else None)
            except Exception as failure:
                error = failure if isinstance(failure, PerfsiftError) else _crash(name, failure)
                as_of, scan = planned[min(done, len(planned) - 1)]
                run = ScanRun(name, scan.name, as_of, problem=f"it failed: {error}")
                if not isinstance(error, LostLeaseError):  # or it would replace the run of whoever has the lock now
                    state.save_scan(run)
                yield Result(run, error=error)
    state.database.tie_to_bucket()  # a first scan has made the state


def _crash(service: str, failure: Exception) -> BugError:
    log.error("the scan of %s crashed", service, exc_info=failure)
    return BugError(f"{type(failure).__name__}: {failure}", "This is a bug; please report it with the log.", service)
