"""Scans a service's waits, wall-clock time and memory, and adds the result to that of its CPU profiles."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from perfsift.core import waits
from perfsift.core.findings import Candidate, Stage, Verdict
from perfsift.core.frames import IMPORT, split_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import Ints
from perfsift.core.requests import ENDPOINT, endpoint_frame, endpoint_name
from perfsift.core.runs import ScanRun
from perfsift.dedup.same_regression import coincide, merge_repeats
from perfsift.detect.amounts.over_time import Watch
from perfsift.detect.amounts.rises import Rise, merged
from perfsift.detect.amounts.usage import Site, Usage
from perfsift.detect.calltree.decisions import control_false_discoveries, unless_caused
from perfsift.detect.recovery import as_relapse
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triages
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.scan.amounts.causes import punctual, with_causes
from perfsift.scan.amounts.reading import read_processes, read_usage
from perfsift.scan.amounts.trades import PREFIX, other_sides
from perfsift.scan.job import Job
from perfsift.scan.metrics.scanning import Findings
from perfsift.scan.online_scan import settle_warnings
from perfsift.scan.stages import Outcome
from perfsift.scan.tracking import changed_regressions
from perfsift.store import Store

_LEAST_SERIES = 100  # a service has few sites, each tested many times a day; they are judged as strictly as so many


def watch_of(store: Store, job: Job, type: ProfileType, files: Collection[str]) -> Watch | None:
    """Return a scan's view of one type, or None if the windows have no data of it."""
    width = job.service.bin
    end = job.as_of // width * width
    edges = np.arange(end - -(-job.scan.span // width) * width, end + 1, width)
    if not (usage := read_usage(store, job.name, type, edges, files, job.budget)):
        return None
    if type != "memory":
        return Watch(usage, job.scan, job.as_of, width)
    restarts = [deploy.time for deploy in store.deploys(job.name, width, type=store.main_type(job.name))]
    recent = edges[edges >= job.analysis_start - job.tolerance]
    return Watch(usage, job.scan, job.as_of, width, restarts, read_processes(store, job.name, recent))


@dataclass(frozen=True)
class AmountScan:
    store: Store
    job: Job
    changes: ChangeLog
    triages: Triages

    def added_to(
        self, known: Sequence[Regression], run: ScanRun, rejected: Sequence[Candidate], changed: Sequence[Regression]
    ) -> Findings:
        """Return the findings of a scan of the CPU profiles, together with those in the other types."""
        job, types = self.job, [type for type in self.store.cost_types(self.job.name) if type != "cpu"]
        if not types:
            return run, rejected, changed
        files = self.changes.files(job.as_of) | self.changes.files(job.analysis_start)
        watches = {type: watch for type in types if (watch := watch_of(self.store, job, type, files))}
        judged = {type: watch for type, watch in watches.items() if any(map(watch.windows, watch.usage.by_endpoint))}
        news, found = {regression.id: regression for regression in changed}, list[Candidate]()
        for watch in judged.values():
            current = list(({regression.id: regression for regression in known} | news).values())
            candidates, regressions = self._scan(watch, current)
            found += candidates
            news |= {regression.id: regression for regression in regressions}
        news |= {moved.id: moved for moved in _moved_cpu({old.id: old for old in known} | news, job.tolerance)}
        usages: dict[ProfileType, Usage] = {type: watch.usage for type, watch in judged.items()}
        for id, regression in news.items():
            if regression.is_open and job.is_in_analysis(regression.started):
                kept = (note for note in regression.notes if not note.startswith(PREFIX))
                news[id] = replace(regression, notes=(*kept, *other_sides(job, usages, regression)))
        notes = [f"there is too little history of `{type}`" for type in watches if type not in judged]
        problem = run.problem
        if self.store.main_type(job.name) != "cpu":
            problem, notes = ("", notes) if judged else ("; ".join(notes) or problem, [])
        removed = Counter(run.removed) + Counter(rise.rejection.stage for rise in found if rise.rejection)
        run = replace(
            run,
            problem=problem,
            notes=(*run.notes, *notes),
            series=run.series + sum(len(usage.sites) for usage in usages.values()),
            candidates=run.candidates + len(found),
            removed={stage: removed[stage] for stage in get_args(Stage) if removed[stage]},
        )
        return run, [*rejected, *(rise for rise in found if not rise.standing)], list(news.values())

    def _scan(self, watch: Watch, everything: Sequence[Regression]) -> tuple[list[Candidate], list[Regression]]:
        """Return one type's candidates with their verdicts, and the regressions that they open, refine or end."""
        job, usage = self.job, watch.usage
        known = [regression for regression in everything if regression.measure.type == usage.type]
        rises = watch.rises()
        falls = {old.id: fall for old in known if old.is_open and (fall := watch.fall(old, _site_of(old, watch)))}
        is_needed = falls or any(rise.candidate.standing for rise in rises)
        recent = self.changes.between(job.changes_from, job.as_of) if is_needed else []
        worked = usage.times[np.any([work.divisor > 0 for work in usage.work.values()], axis=0)]
        if recent:
            worked = np.setdiff1d(worked, _starting(job))

        def judged(rise: Rise) -> Rise:
            if not rise.candidate.standing:
                return rise
            rise = with_causes(rise, punctual(recent, rise.candidate, job.service.bin, worked))
            return replace(rise, candidate=unless_caused(as_relapse(rise.candidate, known, job.scan.history)))

        rises = sorted(map(judged, rises), key=lambda rise: not rise.candidate.standing)
        standing = [rise.candidate for rise in rises if rise.candidate.standing]
        rate = job.scan.false_discovery_rate * min(len(usage.sites) / _LEAST_SERIES, 1)
        tested = control_false_discoveries(standing, len(usage.sites), 0, rate)
        rises[: len(tested)] = (replace(rise, candidate=found) for rise, found in zip(rises, tested, strict=False))
        rises = [self._unless_known(rise, watch, everything) for rise in merged(rises, job.tolerance)]

        for id, fall in falls.items():
            fall = replace(fall, growth=next(old.growth for old in known if old.id == id))
            near = punctual(recent, fall, job.service.bin, worked)
            falls[id] = rank_by_evidence(fall, near, find_touches(near, fall.grown_frames))
        outcome = Outcome(ScanRun(job.name, job.scan.name, job.as_of), [rise.candidate for rise in rises], falls)
        opened = {rise.candidate.subroutine: rise for rise in rises if rise.candidate.standing}
        regressions, ids = [], {old.id for old in known}
        for regression in changed_regressions(job, outcome, known, self.changes.diff):
            if regression.id not in ids:
                regression = self._described(
                    regression,
                    opened[regression.subroutine],
                    watch,
                    bool(punctual(recent, opened[regression.subroutine].candidate, job.service.bin, worked)),
                )
            regressions.append(replace(regression, no_cause="") if regression.causes else regression)
        return [_with_unit(rise, watch) for rise in rises], settle_warnings(job, outcome, known, regressions)

    def _unless_known(self, rise: Rise, watch: Watch, everything: Sequence[Regression]) -> Rise:
        """Return the rise, rejected if it was reported before, or if a report of another type is of the same change."""
        found, measure, tolerance = rise.candidate, watch.usage.measure(rise.site), self.job.tolerance
        if not found.standing:
            return rise
        alike = [old for old in everything if old.measure.type == measure.type]
        # An early warning in another unit cannot be confirmed. It is withdrawn, and this report takes its place.
        alike = [old for old in alike if old.measure == measure or not old.status.is_unconfirmed]
        found = merge_repeats(found, self.triages.for_scans(alike), tolerance)
        if earlier := next((old for old in alike if old.id == found.regression_id), None):
            is_comparable = earlier.measure == measure and _site_of(earlier, watch).endpoint == rise.site.endpoint
            return replace(rise, candidate=found if is_comparable else replace(found, regression_id=None))
        for other in everything:
            if other.measure.is_share and waits.IN_TURN in rise.notes:  # see `_moved_cpu`
                continue
            is_same_cause = bool(found.causes and other.causes and found.causes[0].id == other.causes[0].id)
            is_on_path = any(other.subroutine in growth.stack for growth in found.growth)
            is_related = other.subroutine == found.subroutine or (is_same_cause and (is_on_path or other in alike))
            is_related |= other in alike and not found.causes and not rise.site.is_blocking  # as `merged` has it
            if other.is_open and other.measure.has_stacks and is_related and coincide(found, other, tolerance):
                reason = f"it is one regression with {split_frame(other.subroutine)[0]}, reported as {other.id}"
                return rise.judged(Verdict("pairwise", False, reason))
        return rise

    def _described(self, regression: Regression, rise: Rise, watch: Watch, had_changes: bool) -> Regression:
        type, endpoint = watch.usage.type, rise.site.endpoint
        if had_changes:
            no_cause = "none of the changes that arrived with it touches the code that it is in"
        elif not self.job.service.repo:
            no_cause = ""
        elif watch.usage.is_time:
            no_cause = "nothing was released then, so what it waits for has got slower, such as another service"
        else:
            no_cause = "nothing was released then, so its input or its data may have changed"
        return replace(
            regression,
            id=hashlib.blake2b(f"{regression.id} {type}".encode(), digest_size=6).hexdigest(),
            measure=watch.usage.measure(rise.site),
            labels={ENDPOINT: endpoint_name(endpoint)} if endpoint else {},
            notes=rise.notes,
            no_cause=self.changes.gap(regression.started - self.job.tolerance, regression.settled) or no_cause
            if self.job.service.repo
            else "",
        )


def _starting(job: Job) -> Ints:
    """Return the bins in which the service mostly imported modules. A process grows then, but it serves nobody."""
    bins = job.span.bins
    if not len(bins):
        return bins.times
    is_starting = job.span.series_of(IMPORT).inclusive.sum(axis=0) > bins.totals / 2
    runs_under_an_import = is_starting.mean() > 1 / 2
    times: Ints = bins.times[is_starting & ~runs_under_an_import]
    return times


def _moved_cpu(regressions: Mapping[str, Regression], tolerance: int) -> Iterator[Regression]:
    """Yield the regressions of CPU time that are merged into one of calls that were made sequential.

    A task's CPU time has no caller. Once it is awaited in place, that time stands under the caller, and looks new.
    """
    standing = [regression for regression in regressions.values() if regression.is_open]
    for waiting in (regression for regression in standing if waits.IN_TURN in regression.notes):
        path = waiting.growth[0].stack if waiting.growth else (waiting.subroutine,)
        for other in standing:
            if other.measure.is_share and other.subroutine in path and coincide(waiting, other, tolerance):
                yield replace(other, life=other.life.merge(waiting.id))


def _site_of(regression: Regression, watch: Watch) -> Site:
    """Return the site that grew most."""
    endpoint = regression.labels.get(ENDPOINT)
    stack = regression.growth[0].stack if regression.growth else (regression.subroutine,)
    owner = watch.usage.owner_of(stack)
    return Site(endpoint_frame(endpoint) if endpoint else "", owner, waits.BLOCKING in stack)


def _with_unit(rise: Rise, watch: Watch) -> Candidate:
    """Return the candidate. If it is rejected, the verdict says what its levels are, which `explain` needs."""
    found, measure = rise.candidate, watch.usage.measure(rise.site)
    verdicts = (
        verdict
        if verdict.keep
        else replace(verdict, evidence={**verdict.evidence, "type": measure.type, "unit": measure.unit})
        for verdict in found.verdicts
    )
    return replace(found, verdicts=tuple(verdicts))
