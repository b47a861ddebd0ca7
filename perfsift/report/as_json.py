"""The JSON report. Programs depend on its keys: add to them, and never change one."""

from typing import Any

from perfsift.core.findings import Cause, Regression, ScanRun
from perfsift.core.frames import split_frame
from perfsift.core.triage import Action, Precision, Triage
from perfsift.core.units import format_time
from perfsift.report.contents import Report, grown_paths, interval

VERSION = 1
Json = dict[str, Any]


def report_json(report: Report) -> Json:
    return {
        "version": VERSION,
        "complete": report.is_complete,
        "regressions": [entry_json(report, one) for one in report.regressions],
        "scans": [run_json(run) for run in report.runs],
        "unscanned": list(report.unscanned),
    }


def entry_json(report: Report, regression: Regression) -> Json:
    entry = regression_json(regression, report.added_cores(regression))
    for cause, shown in zip(regression.causes, entry["causes"], strict=True):
        shown["url"] = report.link(regression, cause) or None
    return entry | {"triage": triage_json(report.triages[regression.id])}


def regression_json(regression: Regression, cores: float | None = None) -> Json:
    name, file = split_frame(regression.subroutine) if regression.is_share else (regression.subroutine, "")
    return {
        "id": regression.id,
        "service": regression.service,
        "scan": regression.scan,
        "kind": regression.kind,
        "metric": regression.metric,
        "unit": regression.unit,
        "higher_is_better": regression.higher_is_better,
        "labels": dict(regression.labels),
        "subroutine": name,
        "file": file,
        "part": regression.part,
        "callee": regression.callee,
        "started": format_time(regression.started),
        "reported": format_time(regression.reported),
        "before": regression.before,
        "after": regression.after,
        "peak": regression.at_peak.after,
        "interval": list(interval(regression)),
        "cores": cores,
        "status": regression.status,
        "recovered": None if regression.recovered is None else format_time(regression.recovered),
        "fix": regression.fix and _cause(regression.fix),
        "causes": [_cause(cause) for cause in regression.causes],
        "no_cause": None if regression.causes else regression.no_cause or None,
        "paths": [
            {"stack": list(one.stack), "before": one.before, "after": one.after} for one in grown_paths(regression)
        ],
        "merged": [{"subroutine": frame, "size": size} for frame, size in regression.merged.items()],
        "metrics": [regression_json(metric) for metric in regression.metrics],
        "merged_into": regression.merged_into,
    }


def subroutine_json(frame: str) -> Json:
    return dict(zip(("subroutine", "file"), split_frame(frame), strict=True))


def triage_json(triage: Triage) -> Json:
    fields = {name: getattr(triage, name) or None for name in ("mark", "duplicate_of", "assignee", "ticket", "cause")}
    return fields | {"record": [_action(action) for action in triage.actions]}


def _action(action: Action) -> Json:
    """Only what it changed."""
    given = {name: getattr(action, name) for name in ("mark", "duplicate_of", "assignee", "ticket", "cause")}
    changed = {name: value for name, value in given.items() if value is not None}
    return {"time": format_time(action.time), "by": action.by, "note": action.note, **changed}


def precision_json(precision: Precision) -> Json:
    return {
        "version": VERSION,
        "reported": precision.reported,
        "verdicts": dict(precision.verdicts),
        "precision": precision.share,
        "interval": list(precision.interval),
        "corrected_causes": precision.corrected,
    }


def _cause(cause: Cause) -> Json:
    plain = {name: getattr(cause, name) for name in ("id", "kind", "title", "score", "reason", "author", "diff")}
    return plain | {"time": format_time(cause.time)}


def run_json(run: ScanRun) -> Json:
    return {
        "service": run.service,
        "scan": run.scan,
        "as_of": format_time(run.as_of),
        "problem": run.problem or None,
        "notes": list(run.notes),
        "series": run.series,
        "candidates": run.candidates,
        "removed": dict(run.removed),
        "reported": run.reported,
        "smallest_change": run.smallest_change,
    }
