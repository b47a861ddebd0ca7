"""The answer to "why was there no alert?" for one subroutine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rich.text import Text

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.runs import Rejection
from perfsift.core.units import DAY, WEEK, counted, format_share, format_time
from perfsift.regressions.regression import Regression
from perfsift.report.as_json import RegressionJson, regression_json
from perfsift.report.as_text import regression_lines
from perfsift.report.schema import JsonModel, OptionalText, Time
from perfsift.report.terminal import text
from perfsift.report.words import evidence_of, figure, level_pair, rise_of

_MOST_REJECTIONS = 8
_NEW_LEVEL_STAYS = ("attribution", "cost-shift", "traffic", "same-regression", "som", "pairwise")
_REMEMBERED = 2 * WEEK  # about as long as a history still has the old level
_SAME_LEVEL = 0.25  # of the rise


@dataclass(frozen=True)
class Sensitivity:
    """The smallest change that one scan could detect. The maps have the subroutine's `own` and `inclusive` shares."""

    scan: Scan
    as_of: int
    has_run: bool
    problem: str = ""
    level: Mapping[str, float] = field(default_factory=dict)
    smallest: Mapping[str, float] = field(default_factory=dict)

    @property
    def threshold(self) -> float:
        return self.scan.least_change_at(self.level.get("inclusive", 0))


@dataclass(frozen=True)
class Rename:
    old: str
    new: str
    time: int


@dataclass(frozen=True)
class Explanation:
    service: str
    subroutine: str
    regressions: Sequence[Regression]
    rejections: Sequence[Rejection]  # oldest first
    sensitivities: Sequence[Sensitivity]
    unit: str | None = None  # without one, the figures are shares of the CPU
    is_metric: bool = False
    cores: float | None = None  # the service's
    has_repository: bool = True
    rename: Rename | None = None
    pruned_until: int | None = None  # the rejections of that time are forgotten

    @property
    def episodes(self) -> list[tuple[Rejection, Verdict]]:
        """The distinct rejected rises, less those where a renamed entry point only seems to get new traffic."""
        return [
            (rejection, verdict)
            for rejection, verdict in episodes_of(self.rejections, self.regressions)
            if not (
                self.rename and verdict.stage == "traffic" and abs(rejection.candidate.started - self.rename.time) < DAY
            )
        ]

    def added_cores(self, regression: Regression) -> float | None:
        return self.cores * regression.added if self.cores and regression.measure.is_share else None

    def amount(self, value: float) -> str:
        return format_share(value) if self.unit is None else figure(value, self.unit)


def explanation_lines(explanation: Explanation) -> Iterator[Text]:
    yield text(explanation.subroutine, "bold") + text(f" in {explanation.service}")
    for regression in explanation.regressions:
        yield text(f"\N{RIGHTWARDS ARROW} It was reported on {format_time(regression.life.reported)}:", "red")
        yield from regression_lines(regression, explanation.added_cores(regression), explanation.has_repository)
    if rename := explanation.rename:
        renamed = f"{rename.old} was renamed to {rename.new}"
        yield text(f"\N{RIGHTWARDS ARROW} Around {format_time(rename.time)}, {renamed}.")
    episodes = explanation.episodes
    for rejection, verdict in episodes[:_MOST_REJECTIONS]:
        candidate = rejection.candidate
        levels = " to ".join(
            level_pair(candidate.before, candidate.after, str(verdict.evidence.get("unit", "")) or explanation.unit)
        )
        rise = rise_of(candidate) if explanation.unit is None else f"it went from {levels}"
        who = "" if candidate.subroutine == explanation.subroutine else f"for {split_frame(candidate.subroutine)[0]}, "
        yield text(f"\N{RIGHTWARDS ARROW} Around {format_time(candidate.started)}, {who}{rise}.")
        yield text(f"  Rejected by {verdict.stage}", "yellow") + text(
            f" ({rejection.scan}, as of {format_time(rejection.as_of)}): {verdict.reason}."
        )
        if verdict.evidence:
            figures = map(": ".join, evidence_of(verdict, explanation.unit is None))
            yield text(f"  Evidence: {'; '.join(figures)}", "dim")
    if len(episodes) > _MOST_REJECTIONS:
        yield text(
            f"And {counted(len(episodes) - _MOST_REJECTIONS, 'smaller rise')}; `--format json` has them all.", "dim"
        )
    if (
        not explanation.regressions
        and not episodes
        and any(sensitivity.has_run for sensitivity in explanation.sensitivities)
    ):
        yield text("No scan saw it rise by enough to stand out from its noise and come near the threshold.")
    if last := explanation.pruned_until:
        yield text(f"Rises that were rejected until {format_time(last)} are forgotten, as that time is pruned.", "dim")
    yield from (_sensitivity_line(explanation, sensitivity) for sensitivity in explanation.sensitivities)


def episodes_of(
    rejections: Sequence[Rejection], reported: Sequence[Regression] = ()
) -> list[tuple[Rejection, Verdict]]:
    """Return one rejection for each stage and day, largest first: successive scans see the same rise again."""
    seen: dict[tuple[str, str], tuple[Rejection, Verdict]] = {}
    judged = [
        rejection.candidate
        for rejection in rejections
        if rejection.candidate.rejection and rejection.candidate.rejection.stage in _NEW_LEVEL_STAYS
    ]
    for rejection in sorted(
        rejections, key=lambda rejection: (rejection.candidate.part != "own", -rejection.candidate.size)
    ):
        verdict = rejection.candidate.rejection
        # A rise that the subroutine's own change accounts for has that change's report, or its rejection.
        is_echo = verdict and verdict.evidence.get("subroutine") == rejection.candidate.subroutine
        is_echo = (
            is_echo or _is_aftermath(rejection.candidate, judged) or _was_too_soon(rejection, [*judged, *reported])
        )
        if verdict and verdict.stage != "same-regression" and not is_echo:
            seen.setdefault((verdict.stage, format_time(rejection.candidate.started)[:10]), (rejection, verdict))
    return sorted(seen.values(), key=lambda pair: (pair[1].stage == "window", -pair[0].candidate.size))


def _was_too_soon(rejection: Rejection, judged: Sequence[Candidate | Regression]) -> bool:
    """Whether a scan left a rise to another one, which then judged it."""
    candidate = rejection.candidate
    return bool(candidate.rejection and candidate.rejection.stage == "window") and any(
        abs(other.started - candidate.started) <= rejection.as_of - candidate.started
        and other.size > candidate.size / 2
        for other in judged
    )


def _is_aftermath(candidate: Candidate, judged: Sequence[Candidate]) -> bool:
    """Whether it only repeats an earlier step, whose new level stays above the history's mean for days."""
    return bool(candidate.rejection and candidate.rejection.stage in ("window", "significance")) and any(
        (earlier.subroutine, earlier.part, earlier.callee) == (candidate.subroutine, candidate.part, candidate.callee)
        and 0 <= candidate.started - earlier.started <= _REMEMBERED
        and candidate.after <= earlier.after + _SAME_LEVEL * earlier.size
        and candidate.before <= earlier.after - _SAME_LEVEL * earlier.size / 2
        for earlier in judged
    )


def _sensitivity_line(explanation: Explanation, sensitivity: Sensitivity) -> Text:
    never = "" if sensitivity.has_run else ", which has not run on these samples"
    heading = text(f"Scan {sensitivity.scan.name}{never}", "bold") + text(f", as of {format_time(sensitivity.as_of)}: ")
    if sensitivity.problem:
        return heading + text(f"{sensitivity.problem}.", "yellow")
    level, smallest = (
        {part: explanation.amount(share) for part, share in shares.items()}
        for shares in (sensitivity.level, sensitivity.smallest)
    )
    if explanation.unit is not None:
        return heading + text(
            f"its level is {level['inclusive']}. The smallest detectable change is {smallest['inclusive']}. "
            f"The threshold is {explanation.amount(sensitivity.threshold)}."
        )
    return heading + text(
        f"it has {level['inclusive']} of the CPU, {level['own']} in its own code. The smallest detectable change "
        f"is {smallest['own']} in its own code, or {smallest['inclusive']} spread over what it calls. "
        f"The threshold is {format_share(sensitivity.threshold)}."
    )


class RenameJson(JsonModel):
    old: str
    new: str
    time: Time


class VerdictJson(JsonModel):
    stage: str
    keep: bool
    reason: str
    evidence: Mapping[str, int | float | str]


class RejectionJson(JsonModel):
    """A rise that a scan saw and did not report. `stage` is the filter that removed it."""

    scan: str
    as_of: Time
    subroutine: str
    part: str
    callee: str | None
    before: float
    after: float
    started: Time
    stage: str | None
    verdicts: list[VerdictJson]


class SensitivityJson(JsonModel):
    """The smallest change that a scan could detect. The maps have the keys `own` and `inclusive`."""

    scan: str
    as_of: Time
    problem: OptionalText
    threshold: float
    level: Mapping[str, float]
    smallest_change: Mapping[str, float]


class ExplanationJson(JsonModel):
    service: str
    subroutine: str
    file: str
    unit: str | None
    rename: RenameJson | None
    regressions: list[RegressionJson]
    rejected: list[RejectionJson]
    scans: list[SensitivityJson]


def explanation_json(explanation: Explanation) -> ExplanationJson:
    name, file = (explanation.subroutine, "") if explanation.is_metric else split_frame(explanation.subroutine)
    return ExplanationJson.of(
        explanation,
        subroutine=name,
        file=file,
        regressions=[regression_json(found, explanation.added_cores(found)) for found in explanation.regressions],
        rejected=[_rejection_json(rejection) for rejection in explanation.rejections],
        scans=[
            SensitivityJson.of(sensitivity, scan=sensitivity.scan.name, smallest_change=sensitivity.smallest)
            for sensitivity in explanation.sensitivities
        ],
    )


def _rejection_json(rejection: Rejection) -> RejectionJson:
    verdict = rejection.candidate.rejection
    return RejectionJson.of(
        rejection.candidate, scan=rejection.scan, as_of=rejection.as_of, stage=verdict and verdict.stage
    )
