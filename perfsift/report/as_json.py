"""The JSON of `report` and `triage`, whose parts the other outputs share."""

from collections.abc import Mapping, Sequence

from perfsift.core.findings import Part, Stage
from perfsift.core.frames import split_frame
from perfsift.core.measure import MeasureType
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Mark, Precision, Triage
from perfsift.report.contents import Report, grown_paths, interval
from perfsift.report.costs import CostJson
from perfsift.report.schema import Document, JsonModel, OptionalText, Time

_TRIAGE_FIELDS = ("mark", "duplicate_of", "assignee", "ticket", "cause")


class SubroutineJson(JsonModel):
    subroutine: str
    file: str


class ProofJson(JsonModel):
    """What `prove` measured. Rises are fractions of the command's CPU time before the commit."""

    command: str
    rise: float
    low: float
    high: float
    in_subroutine: float
    seconds: float
    runs: int


class CommitJson(JsonModel):
    id: str
    title: str
    author: str


class DeployJson(JsonModel):
    """The deploy with which a regression began, and the newest of its `count` commits that change what runs."""

    revision: str
    previous: str
    time: Time
    commits: list[CommitJson]
    count: int


class LineJson(JsonModel):
    """A line of source that grew, with its share of the samples on each side."""

    subroutine: str
    file: str
    number: int
    text: str
    before: float
    after: float
    is_new: bool


class CauseJson(JsonModel):
    """A commit or a config change."""

    id: str
    kind: str
    title: str
    score: float
    """The probability that it is the cause."""
    reason: str
    author: str
    diff: str
    time: Time
    proof: ProofJson | None


class LinkedCauseJson(CauseJson):
    url: OptionalText


class PathJson(JsonModel):
    """A call path that grew, outermost frame first."""

    stack: list[str]
    before: float
    after: float


class MergedJson(JsonModel):
    subroutine: str
    size: float


class RegressionJson(JsonModel):
    """Levels are shares of the service's CPU where `type` is `cpu`, and otherwise in `unit`."""

    id: str
    service: str
    scan: str
    kind: str
    type: MeasureType
    metric: str
    unit: str
    higher_is_better: bool
    labels: Mapping[str, str]
    subroutine: str
    file: str
    part: Part
    callee: str | None
    started: Time
    reported: Time
    before: float
    after: float
    peak: float
    interval: list[float]
    """The 95% confidence interval of `after - before`."""
    added: float
    """The rise at equal work. Of `cpu`, it is a share of what the service used before."""
    cores: float | None
    cost: CostJson | None
    status: str
    recovered: Time | None
    fix: CauseJson | None
    causes: Sequence[CauseJson]
    no_cause: OptionalText
    notes: list[str]
    deploy: DeployJson | None
    library: OptionalText
    lines: list[LineJson]
    paths: list[PathJson]
    merged: list[MergedJson]
    metrics: list["RegressionJson"]
    """The regressions of service metrics that this one explains."""
    merged_into: str | None


class ActionJson(JsonModel):
    """One step of triage, with only the fields that it changed."""

    time: Time
    by: str
    note: str
    mark: Mark | None = None
    duplicate_of: str | None = None
    assignee: str | None = None
    ticket: str | None = None
    cause: str | None = None


class TriageJson(JsonModel):
    mark: Mark
    duplicate_of: OptionalText
    assignee: OptionalText
    ticket: OptionalText
    cause: OptionalText
    record: list[ActionJson]


class EntryJson(RegressionJson):
    """A regression with its triage, and links to its causes."""

    causes: Sequence[LinkedCauseJson]
    triage: TriageJson


class ScanRunJson(JsonModel):
    service: str
    scan: str
    as_of: Time
    problem: OptionalText
    """Why the scan has no result."""
    notes: list[str]
    series: int
    candidates: int
    removed: Mapping[Stage, int]
    reported: int
    smallest_change: float | None


class ReportJson(Document):
    complete: bool
    """Whether every scan has a result, so that an empty list means that there are no regressions."""
    regressions: list[EntryJson]
    scans: list[ScanRunJson]
    unscanned: list[str]


class PrecisionJson(Document):
    reported: int
    verdicts: Mapping[Mark, int]
    precision: float | None
    interval: list[float]
    corrected_causes: int


def report_json(report: Report) -> ReportJson:
    entries = [entry_json(report, regression) for regression in report.regressions]
    return ReportJson.of(report, complete=report.is_complete, regressions=entries, scans=report.runs)


def entry_json(report: Report, regression: Regression) -> EntryJson:
    causes = [LinkedCauseJson.of(cause, url=report.link(regression, cause)) for cause in regression.causes]
    triage = _triage_json(report.triages[regression.id])
    return EntryJson.of(regression_json(regression, report.added_cores(regression)), causes=causes, triage=triage)


def regression_json(regression: Regression, cores: float | None = None) -> RegressionJson:
    name, file = split_frame(regression.subroutine) if regression.measure.has_stacks else (regression.subroutine, "")
    return RegressionJson.of(
        regression,
        kind=regression.measure.kind,
        type=regression.measure.type,
        notes=regression.notes,
        metric=regression.measure.name,
        unit=regression.measure.unit,
        higher_is_better=regression.measure.higher_is_better,
        labels=regression.labels,
        subroutine=name,
        file=file,
        part=regression.part,
        callee=regression.callee,
        started=regression.started,
        reported=regression.life.reported,
        before=regression.before,
        after=regression.after,
        peak=regression.at_peak.after,
        interval=interval(regression),
        cores=cores,
        cost=regression.cost,
        status=regression.status,
        recovered=regression.life.recovered,
        fix=regression.life.fix,
        causes=regression.causes,
        no_cause=None if regression.causes else regression.no_cause,
        deploy=regression.deploy,
        paths=grown_paths(regression),
        merged=[MergedJson(subroutine=frame, size=size) for frame, size in regression.merged.items()],
        metrics=[regression_json(metric) for metric in regression.metrics],
        merged_into=regression.life.merged_into,
    )


def subroutine_fields(frame: str) -> dict[str, str]:
    """Return the fields of a `SubroutineJson`."""
    return dict(zip(("subroutine", "file"), split_frame(frame), strict=True))


def _triage_json(triage: Triage) -> TriageJson:
    record = []
    for action in triage.actions:
        changed = {name: value for name in _TRIAGE_FIELDS if (value := getattr(action, name)) is not None}
        record.append(ActionJson.of(action, **changed))
    return TriageJson.of(triage, record=record)


def precision_json(precision: Precision) -> PrecisionJson:
    return PrecisionJson.of(precision, precision=precision.share, corrected_causes=precision.corrected)
