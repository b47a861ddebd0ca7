"""Runs the scans of every service, as of one time or on their schedule through a span."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from perfsift.config import Config, Scan, Service
from perfsift.errors import InputError, PerfsiftError
from perfsift.findings import Regression, ScanRun
from perfsift.pipeline.executors import Executors
from perfsift.pipeline.job import Job, Releases, make_job
from perfsift.pipeline.lifecycle import changed_regressions
from perfsift.pipeline.services import open_changes, service_names
from perfsift.pipeline.stages import run_scan
from perfsift.pipeline.summary import unjudged_spans
from perfsift.rootcause.changelog import ChangeLog
from perfsift.store import Store
from perfsift.store.state import State

Turn = tuple[int, Scan]  # a scan, as of a time
Plan = dict[str, list[Turn]]


@dataclass(frozen=True)
class Result:
    run: ScanRun
    news: Sequence[Regression] = ()  # those that it opened, or saw recover
    error: PerfsiftError | None = None  # what stopped the service's scans


def plan_scans(config: Config, as_of: int, replay_from: int | None = None, only: Sequence[str] = ()) -> Plan:
    """The turns of the services that are configured or have samples, each in order of time."""
    if replay_from is not None and replay_from > as_of:
        raise InputError("the replay would begin after it ends", "Give a time before --as-of.", "--replay-from")
    store, names = Store.of(config), service_names(config, only)
    return {name: _turns(config.service(name), as_of, replay_from, store.extent(name)) for name in names}


def _turns(service: Service, as_of: int, replay_from: int | None, extent: tuple[int, int] | None) -> list[Turn]:
    """A replay leaves out the turns whose windows have no samples; the last one always runs, to say so."""
    turns = []
    for scan in service.scans:
        if replay_from is not None and extent:
            first, last = extent[0] + scan.analysis + scan.extended, extent[1] + scan.analysis + scan.extended
            start = replay_from + max(0, (first - replay_from) // scan.every) * scan.every
            turns += [(time, scan) for time in range(start, min(as_of, last), scan.every)]
        turns.append((as_of, scan))
    return sorted(turns, key=lambda turn: turn[0])


def run_plan(config: Config, plan: Plan) -> Iterator[Result]:
    """A result for each turn. One service's failure ends its own turns, and the others go on."""
    store = Store.of(config)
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


def read_releases(job: Job, changes: ChangeLog) -> Releases:
    files = changes.files(job.as_of) | changes.files(job.analysis_start)
    return Releases(changes.between(job.changes_from, job.as_of), files)


def _take_turn(job: Job, changes: ChangeLog, state: State, executors: Executors) -> Result:
    if problem := job.problem():
        run = ScanRun(job.name, job.scan.name, job.as_of, problem)
        state.save(run)
        return Result(run)
    known = [one for one in state.regressions(job.name) if one.is_share]
    releases = read_releases(job, changes)
    outcome = run_scan(job, releases, known, executors.choose(job.points))
    notes = unjudged_spans(job, state.judged_times(job.name, job.scan.name, job.as_of - job.scan.history, job.as_of))
    if job.service.repo and not releases.files:
        notes.append("its repository had no commit yet, so none can be named")
    run = replace(outcome.run, notes=(*outcome.run.notes, *notes))
    changed = changed_regressions(job, outcome, known, changes.diff)
    state.save(run, [one for one in outcome.candidates if not one.standing], changed)
    status = {regression.id: regression.status for regression in known}
    return Result(run, [regression for regression in changed if regression.status != status.get(regression.id)])
