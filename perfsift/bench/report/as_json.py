"""The JSON of `analyze`. Programs depend on its keys: add to them, and never change one."""

from perfsift.bench.analysis.records import Alert, Analysis, AnalysisReport, Shift
from perfsift.bench.measurements import Measurements, Run
from perfsift.core.units import format_time
from perfsift.report.as_json import VERSION, Json


def analysis_json(report: AnalysisReport) -> Json:
    return {
        "version": VERSION,
        "method": report.method,
        "complete": not any(analysis.problem for analysis in report.analyses),
        "series": [_series(analysis) for analysis in report.analyses],
        "alerts": [_alert(alert) for alert in report.alerts],
    }


def _series(analysis: Analysis) -> Json:
    series = analysis.series
    return {
        "source": series.source,
        "metric": series.metric,
        "unit": series.unit,
        "higher_is_better": series.higher_is_better,
        "runs": len(series.values),
        "problem": analysis.problem or None,
        "changes": [_change(series, shift) for shift in analysis.shifts],
        "drift": analysis.drift and {"index": analysis.drift.point.index, **_size(analysis.drift)},
    }


def _size(shift: Shift) -> Json:
    return {name: getattr(shift, name) for name in ("before", "after", "relative", "interval", "regression")}


def _change(series: Measurements, shift: Shift) -> Json:
    point = shift.point
    return {
        "index": point.index,
        **({} if point.detected is None else {"detected": point.detected}),
        **_run(series.runs[point.index]),
        **_size(shift),
        "p_value": point.p_value,
        "recovered": shift.recovered,
        "gradual": point.gradual,
        "range": {
            end: {"index": row, **_run(series.runs[row])}
            for end, row in zip(("last_old", "first_new"), shift.span, strict=True)
        },
        "causes": [
            {name: getattr(cause, name) for name in ("id", "title", "score", "reason", "author")}
            for cause in shift.causes
        ],
    }


def _alert(alert: Alert) -> Json:
    changes = [{"source": one.source, "metric": one.metric, "index": shift.point.index} for one, shift in alert.shifts]
    return {**_run(alert.run), "regression": alert.regression, "changes": changes}


def _run(run: Run) -> Json:
    time = None if run.time is None else format_time(run.time)
    return {"run": run.label or None, "revision": run.revision, "time": time}
