"""Runs one service's scans: reads what each needs, runs it, and saves what it concludes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from perfsift.config import Scan, Service
from perfsift.core.measure import ProfileType
from perfsift.core.runs import ScanRun
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triages
from perfsift.rootcause.changelog import ChangeLog
from perfsift.scan.amounts.scanning import AmountScan
from perfsift.scan.causes import by_lines, settle_causes, with_unrecorded
from perfsift.scan.executors import Executors
from perfsift.scan.job import Job, Releases, make_job
from perfsift.scan.metrics.scanning import Findings, ServiceMetrics
from perfsift.scan.online_scan import run_online_scan, settle_warnings
from perfsift.scan.stages import run_scan
from perfsift.scan.summary import unjudged_spans
from perfsift.scan.tracking import changed_regressions, with_progress
from perfsift.state import State
from perfsift.store.catalog import pruned_until


@dataclass(frozen=True)
class Scanner:
    """Scans one service. The caller must hold the service's lock."""

    state: State
    name: str
    service: Service
    changes: ChangeLog
    metrics: ServiceMetrics
    executors: Executors

    def run_once(self, as_of: int, scan: Scan) -> tuple[ScanRun, list[Regression]]:
        """Run one scan and save it. Return its summary, and the regressions that it opened or saw recover."""
        state, triages = self.state, self.state.triage.read()
        types = self._types_sampled(as_of - scan.span, as_of)
        if state.store.despite_damage(self.name, lambda: self._is_final(as_of, scan, types)):
            problem = "its samples have been pruned since it judged this time, so what it found then stands"
            return ScanRun(self.name, scan.name, as_of, problem), []
        known = state.regressions.all(self.name)

        def scan_all() -> Findings:
            job = make_job(state.store, self.name, self.service, scan, as_of)
            job = replace(job, releases=self.changes.times(as_of - scan.span, as_of))
            found = self._in_profiles(job, [regression for regression in known if regression.measure.is_share], triages)
            if scan.kind == "online":
                return found
            found = AmountScan(state.store, job, self.changes, triages).added_to(known, *found)
            return self.metrics.added_to(job, self.changes, state, *found)

        run, rejected, changed = state.store.despite_damage(self.name, scan_all)
        losses = state.store.losses(self.name, as_of - scan.span, as_of)
        is_lost = bool(losses and state.store.losses(self.name, as_of - scan.analysis - scan.extended, as_of))
        run = replace(run, notes=(*run.notes, *losses), is_partial=run.is_partial or is_lost, types=types)
        state.save_scan(run, rejected, changed)
        status = {regression.id: regression.status for regression in known}
        return run, triages.newsworthy(
            regression for regression in changed if regression.status not in (Status.MERGED, status.get(regression.id))
        )

    def _types_sampled(self, start: int, end: int) -> tuple[ProfileType, ...]:
        store = self.state.store
        extents = {type: store.extent(self.name, type) for type in store.cost_types(self.name)}
        return tuple(type for type, extent in extents.items() if extent and extent[0] < end and extent[1] >= start)

    def _is_final(self, as_of: int, scan: Scan, types: Sequence[ProfileType]) -> bool:
        """Whether this time was judged from samples that are now pruned. What is left must not revise that."""
        if not any(pruned_until(self.state.store.files(self.name, type), as_of - scan.span, as_of) for type in types):
            return False
        runs = self.state.scans.judged_runs(self.name, as_of, as_of + scan.analysis)
        return any(run.scan == scan.name and set(types) <= set(run.types) for run in runs)

    def _in_profiles(self, job: Job, known: Sequence[Regression], triages: Triages) -> Findings:
        if problem := job.problem():
            return ScanRun(job.name, job.scan.name, job.as_of, problem), [], []
        files = self.changes.files(job.as_of) | self.changes.files(job.analysis_start)
        releases = Releases(self.changes.between(job.changes_from, job.as_of), files)
        run_stages = run_online_scan if job.scan.kind == "online" else run_scan
        outcome = run_stages(job, releases, triages.for_scans(known), self.executors.choose(job.points))
        if job.scan.kind != "online":
            found = [
                with_unrecorded(job, self.changes, by_lines(job, self.changes, rise))
                if rise.standing or rise.regression_id
                else rise
                for rise in outcome.candidates
            ]
            outcome = replace(outcome, candidates=found)
        earlier = self.state.scans.judged_times(job.name, job.scan.name, job.as_of - job.scan.history, job.as_of)
        notes = [*outcome.run.notes, *unjudged_spans(job, earlier)]
        if stale := self.changes.stale:
            notes.append(f"the newest commits may be missing, as {stale}".rstrip("."))
        elif job.service.repo and not files:
            notes.append("its repository had no commit yet, so none can be named")
        rejected = [rise for rise in outcome.candidates if not rise.standing]
        changed = settle_warnings(job, outcome, known, changed_regressions(job, outcome, known, self.changes.diff))
        run = replace(outcome.run, notes=tuple(notes), is_partial=job.has_gone_silent())
        return run, rejected, with_progress(job, outcome, known, settle_causes(job, self.changes, known, changed))
