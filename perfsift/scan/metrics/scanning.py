"""Scans a service's metrics (FBDetect §3), and adds the result to that of its profiles."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, get_args

from perfsift.config import Scan, Service
from perfsift.config.metrics import Metric
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.errors import PerfsiftError
from perfsift.core.findings import Candidate, Stage, Verdict, each, together
from perfsift.core.frames import split_frame
from perfsift.core.readings import Readings
from perfsift.core.runs import ScanRun
from perfsift.core.units import format_duration, format_time
from perfsift.dedup.same_regression import merge_repeats
from perfsift.detect.calltree.decisions import control_false_discoveries, unless_caused
from perfsift.detect.recovery import as_relapse
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triages
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.scan.causes import settle_causes, with_unrecorded
from perfsift.scan.job import Job
from perfsift.scan.metrics.merging import Groups, oriented
from perfsift.scan.metrics.series import WindowedMetric, refreshed, start_of
from perfsift.scan.stages import Outcome
from perfsift.scan.tracking import changed_regressions, with_progress
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.metrics import MetricFiles

# A service has few metrics, and each is tested many times a day. So they are judged as strictly as this many.
_LEAST_SERIES = 100

Findings = tuple[ScanRun, Sequence[Candidate], Sequence[Regression]]  # a run, what it rejected and what it changed


@dataclass(frozen=True)
class ServiceMetrics:
    series: Sequence[tuple[Metric, Sequence[Readings]]]
    failures: Mapping[str, PerfsiftError]  # by metric
    has_profiles: bool

    @classmethod
    def collected(cls, store: Store, name: str, service: Service, turns: Sequence[tuple[int, Scan]]) -> Self:
        """Fetch the points that these scans need. Where a source fails, use those that the store already has."""
        if not service.metrics or not turns:
            return cls([], {}, True)
        start = min(start_of(scan, as_of) for as_of, scan in turns) - service.bin
        end, series, failures = max(as_of for as_of, _ in turns), [], {}
        for metric in service.metrics:
            step = metric.step_at(service.bin)
            files = MetricFiles.of(store, name, metric, step)
            points, error = refreshed(files, metric, step, start, end)
            series.append((metric, points))
            if error:
                place = ": ".join(filter(None, [f"{name}/{metric.name}", error.place]))
                failures[metric.name] = type(error)(error.cause, error.remedy, place)
        return cls(series, failures, store.extent(name) is not None)

    @property
    def failure(self) -> PerfsiftError | None:
        return next(iter(self.failures.values()), None)

    def added_to(
        self,
        job: Job,
        changes: ChangeLog,
        state: State,
        run: ScanRun,
        rejected: Sequence[Candidate],
        changed: Sequence[Regression],
    ) -> Findings:
        """Return the findings of a scan of the profiles, together with those in the metrics."""
        if not self.series:
            return run, rejected, changed
        notes = [f"a metric could not be fetched: {error}".rstrip(".") for error in self.failures.values()]
        watched: dict[str, WindowedMetric] = {}
        for metric, series in self.series:
            all_series = WindowedMetric.all_of(metric, series, job.scan, job.as_of, job.service.bin)
            watched |= {windowed.name: windowed for windowed in all_series if windowed.series}
            notes += [] if metric.name in self.failures else _limits(metric, all_series, job)
        groups = Groups.of([*state.regressions.all(job.name), *changed])
        found = _scan(job, watched, changes, groups, state.triage.read())
        removed = Counter(run.removed) + Counter(rise.rejection.stage for rise in found if rise.rejection)
        run = replace(
            run,
            problem=run.problem if self.has_profiles else "" if watched else "; ".join(notes),
            notes=(*run.notes, *notes) if self.has_profiles or watched else (),
            is_partial=run.is_partial or bool(self.failures),
            series=run.series + len(watched),
            candidates=run.candidates + len(found),
            removed={stage: removed[stage] for stage in get_args(Stage) if removed[stage]},
        )
        own_rejected = [
            oriented(rise, watched[rise.subroutine].metric.higher_is_better) for rise in found if not rise.standing
        ]
        return (
            run,
            [*rejected, *own_rejected],
            list(({regression.id: regression for regression in changed} | groups.changed()).values()),
        )


def _scan(
    job: Job, watched: dict[str, WindowedMetric], changes: ChangeLog, groups: Groups, triages: Triages
) -> list[Candidate]:
    """Return the metrics' candidates with their verdicts, and update `groups` with the regressions that result."""
    judged = {name: windowed.series for name, windowed in watched.items() if windowed.series}
    known = [regression for regression in groups.metrics.values() if regression.subroutine in judged]
    found = [rise for name, series in judged.items() if (rise := series.candidate(name, job.scan))]
    followed = {
        regression.id: judged[regression.subroutine].follow(regression) for regression in known if regression.is_open
    }
    falls = {id: progress.fall for id, progress in followed.items() if progress.fall}
    recent = changes.between(job.changes_from, job.as_of) if falls or any(rise.standing for rise in found) else []
    rate = job.scan.false_discovery_rate * min(len(judged) / _LEAST_SERIES, 1)

    found = each(found, lambda rise: rise.judged(_judge_threshold(rise, watched[rise.subroutine].metric, job.scan)))
    found = each(found, lambda rise: as_relapse(rise, known, job.scan.history))
    found = each(found, lambda rise: unless_caused(rank_by_evidence(rise, recent, [], blind=True)))
    found = together(found, lambda rises: control_false_discoveries(rises, len(judged), 0, rate))
    found = each(found, lambda rise: with_unrecorded(job, changes, rise, blind=True))
    found = each(found, lambda rise: merge_repeats(rise, triages.for_scans(known), job.tolerance))

    falls = {id: rank_by_evidence(fall, recent, [], blind=True) for id, fall in falls.items()}
    informative = [rise for rise in found if not _is_known_step(rise, groups.metrics.get(rise.regression_id or ""))]
    own = {id: progress for id, progress in followed.items() if groups.metrics[id].scan == job.scan.name}
    outcome = Outcome(ScanRun(job.name, job.scan.name, job.as_of), informative, falls, own)
    changed = [
        _described(regression, watched[regression.subroutine])
        for regression in changed_regressions(job, outcome, known, changes.diff)
    ]
    opened = {regression.subroutine: regression.id for regression in changed if regression.id not in groups.metrics}
    changed = with_progress(job, outcome, known, settle_causes(job, changes, known, changed))
    groups.metrics |= {regression.id: regression for regression in changed}
    groups.regroup(job, triages)
    return each(found, lambda rise: _unless_explained(rise, groups.leader_of(opened.get(rise.subroutine, ""))))


def _is_known_step(candidate: Candidate, earlier: Regression | None) -> bool:
    """Return whether the candidate is only an earlier step, which a scan with longer windows has fitted as a ramp."""
    if earlier is None or earlier.is_gradual:
        return False
    return candidate.started < min(earlier.started, candidate.settled) and candidate.size < 2 * earlier.at_peak.size


def _judge_threshold(candidate: Candidate, metric: Metric, scan: Scan) -> Verdict:
    least = metric.least_change_at(candidate.before, scan.relative_threshold)
    keep = candidate.size >= least
    size, threshold = (f"{value:.3g} {metric.unit}".strip() for value in (candidate.size, least))
    reason = f"{size} is {'over' if keep else 'under'} the threshold of {threshold}"
    return Verdict("threshold", keep, reason, {"size": candidate.size, "threshold": least})


def _described(regression: Regression, watched: WindowedMetric) -> Regression:
    return replace(regression, measure=watched.metric.measure, labels=watched.readings.labels)


def _unless_explained(candidate: Candidate, leader: Regression | None) -> Candidate:
    if leader is None:
        return candidate
    reason = f"it is one regression with {split_frame(leader.subroutine)[0]}, reported as {leader.id}"
    return candidate.judged(Verdict("pairwise", False, reason))


def _limits(metric: Metric, series: Sequence[WindowedMetric], job: Job) -> list[str]:
    """Return a note if no series of the metric can be judged, or all have stopped. Single series come and go."""
    width = job.service.bin
    if not series:
        return [f"the metric {metric.name} has no points since {format_time(start_of(job.scan, job.as_of))}"]
    if (stop := max(int(windowed.readings.times[-1]) for windowed in series)) < job.as_of - max(
        job.scan.extended, 3 * width
    ):
        return [f"the points of the metric {metric.name} stop at {format_time(stop)}"]
    if not any(windowed.series for windowed in series):
        needs = f"{MIN_HISTORY_BINS} bins of {format_duration(width)} with points before the analysis window"
        return [f"too little history of the metric {metric.name}: it takes {needs}, and more in it"]
    return []
