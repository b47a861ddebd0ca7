"""Runs the scans of every service, as of one time or on their schedule through a span."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from perfsift.config import Config, Scan, Service
from perfsift.errors import InputError, PerfsiftError
from perfsift.findings import Regression, ScanRun
from perfsift.ingest.changes import read_change_records
from perfsift.pipeline.executors import Executors
from perfsift.pipeline.job import Job, Releases
from perfsift.pipeline.lifecycle import changed_regressions
from perfsift.pipeline.services import service_names
from perfsift.pipeline.stages import run_scan
from perfsift.rootcause.changelog import ChangeLog
from perfsift.store import Store
from perfsift.store.reading import Span
from perfsift.store.state import State

Turn = tuple[int, Scan]  # a scan, as of a time
Plan = dict[str, list[Turn]]


@dataclass(frozen=True)
class Result:
    run: ScanRun
    opened: Sequence[Regression] = ()
    error: PerfsiftError | None = None  # what stopped the service's scans


def plan_scans(config: Config, as_of: int, replay_from: int | None = None, only: Sequence[str] = ()) -> Plan:
    """The turns of the services that are configured or have samples, each in order of time."""
    if replay_from is not None and replay_from > as_of:
        raise InputError("the replay would begin after it ends", "Give a time before --as-of.", "--replay-from")
    return {name: _turns(config.service(name), as_of, replay_from) for name in service_names(config, only)}


def _turns(service: Service, as_of: int, replay_from: int | None) -> list[Turn]:
    start = as_of if replay_from is None else replay_from
    turns = [(time, scan) for scan in service.scans for time in (*range(start, as_of, scan.every), as_of)]
    return sorted(turns, key=lambda turn: turn[0])


def run_plan(config: Config, plan: Plan) -> Iterator[Result]:
    """A result for each turn. One service's failure ends its own turns, and the others go on."""
    store = Store(config.store)
    with Executors(config) as executors:
        for name, turns in plan.items():
            service, done = config.service(name), 0
            try:
                with open_changes(store, name, service) as changes, store.locked(name, "scan"):
                    for as_of, scan in turns:
                        yield _take_turn(make_job(store, name, service, scan, as_of), changes, State(store), executors)
                        done += 1
            except PerfsiftError as error:
                as_of, scan = turns[done]
                run = ScanRun(name, scan.name, as_of, problem=f"it failed: {error}")
                State(store).save(run)
                yield Result(run, error=error)


def make_job(store: Store, name: str, service: Service, scan: Scan, as_of: int) -> Job:
    end = as_of // service.bin * service.bin
    return Job(name, service, scan, as_of, Span.of(store.files(name), end - scan.span, end, service.bin))


@contextmanager
def open_changes(store: Store, name: str, service: Service) -> Iterator[ChangeLog]:
    """Deploy records serve first, then the samples' revision labels, then commit times."""
    deploys, config_changes = read_change_records(service.changes) if service.changes else ([], [])
    with ChangeLog(service.repo, deploys or store.deploys(name, service.bin), config_changes) as changes:
        yield changes


def read_releases(job: Job, changes: ChangeLog) -> Releases:
    files = changes.files(job.as_of) | changes.files(job.analysis_start)
    return Releases(changes.between(job.changes_from, job.as_of), files)


def _take_turn(job: Job, changes: ChangeLog, state: State, executors: Executors) -> Result:
    if problem := job.problem():
        run = ScanRun(job.name, job.scan.name, job.as_of, problem)
        state.save(run)
        return Result(run)
    known = state.regressions(job.name)
    outcome = run_scan(job, read_releases(job, changes), known, executors.choose(job.points))
    changed = changed_regressions(job, outcome.candidates, known, changes.diff)
    state.save(outcome.run, [one for one in outcome.candidates if not one.standing], changed)
    ids = {regression.id for regression in known}
    return Result(outcome.run, [regression for regression in changed if regression.id not in ids])
