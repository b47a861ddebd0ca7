"""The headlines and warnings of `report`, `diff`, `analyze` and `history`. None claims more than is known."""

import re

from perfsift.bench.analysis.records import AnalysisReport, Shift
from perfsift.bench.history.records import History, Step
from perfsift.bench.measurements import Measurements
from perfsift.core.units import counted
from perfsift.report.contents import Report
from perfsift.report.differences import Comparison, all_clear
from perfsift.report.words import when


def report_title(report: Report, everything: bool) -> str:
    kind = "regression" if everything else "open regression"
    if report.regressions:
        return counted(len(report.regressions), kind)
    return f"No {kind}s" if report.is_complete else "Not every scan could judge"


def comparison_title(comparison: Comparison) -> str:
    if comparison.problem:
        return "Could not tell"
    return counted(slower, "regression") if (slower := comparison.regressions) else all_clear(comparison)[0].rstrip(".")


def analysis_title(report: AnalysisReport) -> str:
    shifts = [shift for analysis in report.analyses for shift in analysis.shifts]
    if all(analysis.problem for analysis in report.analyses):
        return "Too little data to judge"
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


def short_revision(name: str) -> str:
    return name[:10] if re.fullmatch("[0-9a-f]{40,64}", name) else name


def run_name(series: Measurements, index: int) -> str:
    if index >= len(series.runs):
        return f"row {index}"
    run = series.runs[index]
    parts = [short_revision(run.revision or "") or run.label, "" if run.time is None else when(run.time)]
    return ", ".join(filter(None, parts)) or f"row {index}"


def certainty(history: History, step: Step) -> str:
    if step.is_pinned:
        return "pinned to it"
    first, *_, last = (short_revision(revision.name) for revision in history.suspects(step))
    return f"one of {step.last - step.first + 1:,}, from {first} to {last}"


def unjudged(report: AnalysisReport) -> list[str]:
    return [f"{one.series.metric} in {one.series.source}: {one.problem}." for one in report.analyses if one.problem]


def skipped(history: History) -> list[str]:
    failed = (one for one in history.estimates if one.failure)
    return [f"{short_revision(one.revision.name)} was skipped: {one.failure.rstrip('.')}." for one in failed]
