"""The JSON report. Programs depend on its keys: add to them, and never change one."""

from typing import Any

from perfsift.findings import Cause, Regression, ScanRun
from perfsift.frames import split_frame
from perfsift.report.contents import Report, grown_paths, interval
from perfsift.units import format_time

VERSION = 1
Json = dict[str, Any]


def report_json(report: Report) -> Json:
    return {
        "version": VERSION,
        "complete": report.is_complete,
        "regressions": [regression_json(one, report.added_cores(one)) for one in report.regressions],
        "scans": [_run(run) for run in report.runs],
        "unscanned": list(report.unscanned),
    }


def regression_json(regression: Regression, cores: float | None = None) -> Json:
    name, file = split_frame(regression.subroutine)
    return {
        "id": regression.id,
        "service": regression.service,
        "scan": regression.scan,
        "metric": regression.metric,
        "subroutine": name,
        "file": file,
        "part": regression.part,
        "callee": regression.callee,
        "started": format_time(regression.started),
        "reported": format_time(regression.reported),
        "before": regression.before,
        "after": regression.after,
        "interval": list(interval(regression)),
        "cores": cores,
        "status": regression.status,
        "recovered": None if regression.recovered is None else format_time(regression.recovered),
        "fix": regression.fix and _cause(regression.fix),
        "causes": [_cause(cause) for cause in regression.causes],
        "paths": [
            {"stack": list(one.stack), "before": one.before, "after": one.after} for one in grown_paths(regression)
        ],
        "merged": [{"subroutine": frame, "size": size} for frame, size in regression.merged.items()],
    }


def _cause(cause: Cause) -> Json:
    plain = {name: getattr(cause, name) for name in ("id", "kind", "title", "score", "reason", "author", "diff")}
    return plain | {"time": format_time(cause.time)}


def _run(run: ScanRun) -> Json:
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
