"""What `prove` prints, as text and as JSON."""

from collections.abc import Iterator, Sequence

from rich.text import Text

from perfsift.core.causes import Cause
from perfsift.core.frames import split_frame
from perfsift.regressions.regression import Regression
from perfsift.report.as_json import CauseJson
from perfsift.report.as_text import cause_heading
from perfsift.report.schema import Document, JsonModel
from perfsift.report.terminal import text
from perfsift.report.words import reason_of
from perfsift.rootcause.proof import Comparison, Estimate

_TO_BE_SEEN = (
    "Give a command that spends time there. Run Node with `--perf-basic-prof --interpreted-frames-native-stack`, "
    "and build compiled code so that the function is not inlined."
)


class EstimateJson(JsonModel):
    """A rise and its confidence interval, as fractions of the old commit's CPU time."""

    rise: float
    low: float
    high: float


class ComparisonJson(JsonModel):
    old: str
    new: str
    purpose: str
    outcome: str
    runs: int
    whole: EstimateJson
    in_subroutine: EstimateJson


class ProveJson(Document):
    id: str
    proven: bool
    cause: CauseJson | None
    measured: Sequence[str]
    comparisons: Sequence[ComparisonJson]


def proof_json(
    regression: Regression, cause: Cause | None, measured: Sequence[str], steps: Sequence[Comparison]
) -> ProveJson:
    return ProveJson.of(regression, proven=bool(cause), cause=cause, measured=measured, comparisons=steps)


def comparison_line(comparison: Comparison) -> Text:
    commits = f"{comparison.purpose.capitalize():<9} {comparison.old[:10]} → {comparison.new[:10]}  "
    if comparison.outcome == "failed":
        return text(f"{commits}the command failed, so it is skipped")
    sizes = f"whole {_rise(comparison.whole)}, function {_rise(comparison.in_subroutine)}, {comparison.runs} runs: "
    return text(commits + sizes) + text(comparison.outcome, "bold")


def _rise(estimate: Estimate) -> str:
    return f"{estimate.rise:+.1%} ± {estimate.high - estimate.rise:.1%}"


def conclusion(cause: Cause | None, measured: Sequence[str], comparisons: Sequence[Comparison]) -> Iterator[Text]:
    name, release = split_frame(measured[0])[0], comparisons[0]
    if cause:
        yield cause_heading(cause)
        yield text(reason_of(cause))
    elif not release.in_subroutine.high and not release.in_subroutine.low:
        yield text(f"Nothing is proven: the command never ran {name}, or the sampler could not see it.", "yellow")
        yield text(_TO_BE_SEEN)
    elif release.outcome != "slower":
        remedy = "Give it data like production's, and see that it runs the checkout's code, not an installed copy."
        yield text(f"Nothing is proven: {name} is no slower in the release under this command. {remedy}", "yellow")
    else:
        remedy = "Try --together, more --max-runs, or a command that spends more of its time there."
        yield text(
            f"Nothing is proven: {name} is slower in the release, but no one commit stood out. {remedy}", "yellow"
        )
