"""Gathers what is known of one subroutine: its reports, its rejected candidates, and what its samples could show."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from perfsift.config import Config, Service
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.frames import same_file, split_frame
from perfsift.core.measure import ProfileType
from perfsift.core.names import normal_frame
from perfsift.core.units import END_OF_TIME
from perfsift.detect.series.sensitivity import smallest_rise_of
from perfsift.detect.series.windows import Series
from perfsift.queries.charting import ChartSource
from perfsift.queries.explaining_amounts import explain_amounts
from perfsift.queries.explaining_metrics import explain_metric
from perfsift.queries.renames import find_rename
from perfsift.report.explanation import Explanation, Sensitivity
from perfsift.scan.executors import InProcess
from perfsift.scan.job import Job, make_job
from perfsift.scan.large.workload import fit_large_workload
from perfsift.scan.methods import METHODS
from perfsift.scan.services import open_changes, service_names
from perfsift.scan.trees import call_tree
from perfsift.state import State
from perfsift.store.catalog import pruned_until

_MOST_CHOICES = 8
_UNSAMPLED = "it has no samples in the period that this scan covers"


def explain(
    config: Config, name: str, subroutine: str, as_of: int | None = None, type: ProfileType | None = None
) -> Explanation:
    """Return what scans found of a subroutine or metric. With `as_of`, later scans are left out.

    Without it, the samples are those that each scan last judged, or the newest if it has not run.
    """
    service_names(config, [name])
    state, service = State.of(config), config.service(name)
    chosen, resolve = (
        type or state.store.main_type(name),
        partial(_resolve, subroutine, service=name, roots=service.roots),
    )
    read = (
        partial(_explain, state, name, service, subroutine, as_of)
        if chosen == "cpu"
        else partial(explain_amounts, state, name, service, chosen, resolve, as_of)
    )
    found = explain_metric(state, name, service, subroutine, as_of) or state.store.despite_damage(name, read)
    until = END_OF_TIME if as_of is None else as_of
    return replace(
        found,
        regressions=[regression for regression in found.regressions if regression.life.reported <= until],
        rejections=[rejection for rejection in found.rejections if rejection.as_of <= until],
        cores=service.cores,
        pruned_until=state.store.despite_damage(name, lambda: pruned_until(state.store.files(name, chosen), 0, until)),
        has_repository=service.repo is not None,
    )


def _explain(state: State, name: str, service: Service, subroutine: str, as_of: int | None) -> Explanation:
    if (extent := state.store.extent(name)) is None:
        raise TooLittleDataError("it has no samples", "Record or ingest its profiles first.", name)
    last = state.scans.last_judged(name)
    jobs = [
        make_job(state.store, name, service, scan, as_of or last.get(scan.name, extent[1] + service.bin))
        for scan in service.scans
    ]
    regressions, rejections = state.triaged_regressions(name), state.scans.rejections(name)
    rejections = [rejection for rejection in rejections if rejection.type == "cpu"]
    frames = {frame for job in jobs if len(job.span.bins) for frame in job.frames()}
    frames |= {regression.subroutine for regression in regressions} | {
        rejection.candidate.subroutine for rejection in rejections
    }
    frame = _resolve(subroutine, frames, name, service.roots)
    with open_changes(state, name, service) as changes:
        sensitivities = [_sensitivity(job, frame, changes.files(job.as_of), job.scan.name in last) for job in jobs]
    return Explanation(
        name,
        frame,
        [
            regression
            for regression in regressions
            if frame in (regression.subroutine, regression.callee, *regression.merged)
        ],
        [
            rejection
            for rejection in rejections
            if frame in (rejection.candidate.subroutine, rejection.candidate.callee)
        ],
        sensitivities,
        rename=find_rename(ChartSource(state, name, service), frame, as_of or END_OF_TIME),
    )


def _resolve(wanted: str, frames: Collection[str], service: str, roots: Sequence[str]) -> str:
    """A frame by its whole text, or by its name with or without its class and its file."""
    if wanted in frames:
        return wanted
    if (normal := normal_frame(wanted, roots) or wanted) in frames:  # as another profiler or an older report wrote it
        return normal
    name, file = split_frame(normal)
    parts = {frame: split_frame(frame) for frame in sorted(frames)}
    in_file = {
        frame: its_name for frame, (its_name, its_file) in parts.items() if not file or same_file(file, its_file)
    }
    found = [frame for frame, its_name in in_file.items() if its_name == name]
    found = found or [frame for frame, its_name in in_file.items() if its_name.endswith((f".{name}", f"::{name}"))]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{wanted!r} names {len(found)} subroutines",
            f"Choose one, as in: {'; '.join(found[:_MOST_CHOICES])}",
            service,
        )
    close = difflib.get_close_matches(name, {its_name for its_name, _ in parts.values()}, 3)
    otherwise = "`perfsift export` lists those that were sampled, and --as-of chooses another time."
    remedy = f"Did you mean {' or '.join(close)}?" if close else otherwise
    raise InputError(f"no sample in the scanned period has a subroutine named {wanted!r}", remedy, service)


def _sensitivity_from_series(job: Job, frame: str, has_run: bool) -> Sensitivity:
    """For a large service. Own time is that of the leaf alone, as screening has it."""
    block = job.span.series_of(frame)
    if not block.inclusive.any():
        return Sensitivity(job.scan, job.as_of, has_run, _UNSAMPLED)
    by_entry_point = job.scan.method == "call-tree" and job.scan.uses("traffic")
    workload, level, smallest = fit_large_workload(job, InProcess(), by_entry_point, tidy=False), {}, {}
    for part in ("own", "inclusive"):
        level[part] = float(getattr(block, part).sum(dtype=float) / job.span.bins.totals.sum())
        shown = part if level[part] else "inclusive"
        exposure = workload.traffic.exposure(getattr(workload, shown)[workload.rows(block.keys)].sum(axis=0))
        smallest[part] = smallest_rise_of(Series(getattr(block, shown).sum(axis=0, dtype=float), exposure, job.windows))
    return Sensitivity(job.scan, job.as_of, has_run, level=level, smallest=smallest)


def _sensitivity(job: Job, frame: str, files: frozenset[str], has_run: bool) -> Sensitivity:
    if problem := job.problem():
        return Sensitivity(job.scan, job.as_of, has_run, problem)
    if not job.span.fits(job.budget):
        return _sensitivity_from_series(job, frame, has_run)
    tree = call_tree(job, METHODS[job.scan.method].fit_workload(job, InProcess()), files, [frame])
    if frame not in tree.stacks.number:
        return Sensitivity(job.scan, job.as_of, has_run, _UNSAMPLED)
    number = tree.stacks.number[frame]
    inclusive = tree.containing(number)
    own = tree.owner == number if tree.first_party[number] else tree.stacks.leaf == number
    sets = {"own": own if own.any() else inclusive, "inclusive": inclusive}
    return Sensitivity(
        job.scan,
        job.as_of,
        has_run,
        level={
            part: float(tree.totals[rows].sum() / job.span.bins.totals.sum())
            for part, rows in (sets | {"own": own}).items()
        },
        smallest={part: smallest_rise_of(tree.series(rows)) for part, rows in sets.items()},
    )
