"""What the reports of `analyze` and `history` say in every format: titles, warnings and the rows of their tables."""

from typing import NamedTuple

from perfsift.bench.analysis.records import AnalysisReport, Shift
from perfsift.bench.history.records import History, Step
from perfsift.bench.measurements import Measurements
from perfsift.core.units import counted
from perfsift.report.words import relative_change, short_revision, when

_MOST_UNJUDGED = 10


class Row(NamedTuple):
    series: Measurements
    shift: Shift
    trend: tuple[float, ...]  # the levels on both sides of this change, and no others
    edge: float  # where in `trend` it lies, as a fraction


def rows_of(report: AnalysisReport) -> list[Row]:
    """Open regressions first, and then the largest changes."""
    rows = []
    for analysis in report.analyses:
        edges = [0, *(shift.point.index for shift in analysis.shifts), len(analysis.series.values)]
        for shift, start, end in zip(analysis.shifts, edges, edges[2:], strict=False):
            trend = tuple(analysis.series.values[start:end].tolist())
            rows.append(Row(analysis.series, shift, trend, (shift.point.index - start) / max(len(trend), 1)))
    return sorted(rows, key=lambda row: (not row.shift.regression or bool(row.shift.recovered), -_size(row.shift)))


def _size(shift: Shift) -> float:
    return abs(shift.after - shift.before) / (max(abs(shift.before), abs(shift.after)) or 1)


def analysis_title(report: AnalysisReport) -> str:
    shifts = [shift for analysis in report.analyses for shift in analysis.shifts]
    if all(analysis.problem for analysis in report.analyses):
        return "Too little data to analyze"
    return _changes(sum(shift.regression and not shift.recovered for shift in shifts), len(shifts))


def history_title(history: History) -> str:
    changes = _changes(sum(step.regression for step in history.steps), len(history.steps))
    return f"{changes} in {counted(len(history.estimates), 'revision')}"


def _changes(regressions: int, changes: int) -> str:
    if not regressions:
        return f"{counted(changes, 'change')} and no open regression" if changes else "No changes found"
    others = f" and {counted(changes - regressions, 'other change')}" if changes > regressions else ""
    return counted(regressions, "regression") + others


def shift_verdict(shift: Shift) -> str:
    if not shift.moved:  # only its spread did
        return "changed"
    return "recovered" if shift.recovered else shift.word


def run_name(series: Measurements, index: int) -> str:
    if index >= len(series.runs):
        return f"row {index}"
    run = series.runs[index]
    parts = [short_revision(run.revision or "") or run.label, "" if run.time is None else when(run.time)]
    return ", ".join(filter(None, parts)) or f"row {index}"


def certainty(history: History, step: Step) -> str:
    if step.is_pinned:
        return "exactly this revision"
    first, *_, last = (short_revision(revision.name) for revision in history.suspects(step))
    return f"one of {step.last - step.first + 1:,}, from {first} to {last}"


def unjudged(report: AnalysisReport) -> list[str]:
    return [
        f"{analysis.series.metric} in {analysis.series.source}: {analysis.problem}."
        for analysis in report.analyses
        if analysis.problem
    ]


def skipped(history: History) -> list[str]:
    failed = (estimate for estimate in history.estimates if estimate.failure)
    return [
        f"{short_revision(estimate.revision.name)} was skipped: {estimate.failure.rstrip('.')}." for estimate in failed
    ]


def remarks(report: AnalysisReport) -> list[str]:
    """A sentence for each series that drifts or has times of 0, and for the first few that could not be analyzed."""
    drifts = [
        f"{analysis.series.metric} in {analysis.series.source}: no step, but it has drifted by "
        f"{relative_change(drift.before, drift.after, analysis.series.unit)} ({drift.word}) "
        f"since {'the first run' if drift.point.index == 0 else run_name(analysis.series, drift.point.index)}."
        for analysis in report.analyses
        if (drift := analysis.drift)
    ]
    zeros = [
        f"{analysis.series.metric} in {analysis.series.source}: "
        f"left out {counted(analysis.zeros, 'run')} with a time of 0 or less."
        for analysis in report.analyses
        if analysis.zeros
    ]
    problems = unjudged(report)
    if (more := len(problems) - _MOST_UNJUDGED) > 0:
        problems[_MOST_UNJUDGED:] = [f"{more:,} more series could not be analyzed. --format json lists them all."]
    return drifts + zeros + problems
