"""The JSON of `analyze`."""

from perfsift.bench.analysis.records import Alert, Analysis, AnalysisReport, Shift
from perfsift.bench.measurements import Measurements, Run
from perfsift.report.schema import Document, JsonModel, OptionalText, Time


class RunJson(JsonModel):
    run: OptionalText
    revision: str | None
    time: Time | None


class RowJson(RunJson):
    index: int


class RangeJson(JsonModel):
    """The last run that is surely of the old level, and the first that is surely of the new."""

    last_old: RowJson
    first_new: RowJson


class ShiftJson(JsonModel):
    index: int
    before: float
    after: float
    relative: float | None
    interval: list[float]
    regression: bool


class SuspectJson(JsonModel):
    id: str
    title: str
    score: float
    reason: str
    author: str


class ChangeJson(ShiftJson, RowJson):
    detected: int | None = None
    """The run at which an online method noticed it."""
    p_value: float | None
    recovered: bool
    gradual: bool
    range: RangeJson
    causes: list[SuspectJson]


class SeriesJson(JsonModel):
    source: str
    metric: str
    unit: str
    higher_is_better: bool
    runs: int
    problem: OptionalText
    changes: list[ChangeJson]
    drift: ShiftJson | None


class AlertedChangeJson(JsonModel):
    source: str
    metric: str
    index: int


class AlertJson(RunJson):
    regression: bool
    changes: list[AlertedChangeJson]


class AnalysisJson(Document):
    method: str
    complete: bool
    series: list[SeriesJson]
    alerts: list[AlertJson]


class AlarmJson(AlertedChangeJson):
    """One line of `analyze --follow`."""

    detected: int | None
    before: float
    after: float
    regression: bool


def analysis_json(report: AnalysisReport) -> AnalysisJson:
    return AnalysisJson.of(
        report,
        complete=not any(analysis.problem for analysis in report.analyses),
        series=[_series(analysis) for analysis in report.analyses],
        alerts=[_alert(alert) for alert in report.alerts],
    )


def _series(analysis: Analysis) -> SeriesJson:
    series, drift = analysis.series, analysis.drift
    return SeriesJson.of(
        series,
        runs=len(series.values),
        problem=analysis.problem,
        changes=[_change(series, shift) for shift in analysis.shifts],
        drift=drift and ShiftJson.of(drift, index=drift.point.index),
    )


def _change(series: Measurements, shift: Shift) -> ChangeJson:
    point = shift.point
    last_old, first_new = (RowJson.of(index=row, **_run(series.runs[row])) for row in shift.span)
    return ChangeJson.of(
        shift,
        index=point.index,
        **({} if point.detected is None else {"detected": point.detected}),
        **_run(series.runs[point.index]),
        p_value=point.p_value,
        gradual=point.gradual,
        range=RangeJson(last_old=last_old, first_new=first_new),
    )


def _alert(alert: Alert) -> AlertJson:
    changes = [AlertedChangeJson.of(series, index=shift.point.index) for series, shift in alert.shifts]
    return AlertJson.of(alert, **_run(alert.run), changes=changes)


def _run(run: Run) -> dict[str, object]:
    return {"run": run.label, "revision": run.revision, "time": run.time}
