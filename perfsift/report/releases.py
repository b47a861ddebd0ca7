"""What `check` prints, for people and for programs."""

from collections.abc import Iterable, Iterator

from rich.text import Text

from perfsift.core.frames import split_frame
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.releases import ReleaseCheck, ReleaseDifference, ReleaseVerdict
from perfsift.core.units import format_duration, format_share
from perfsift.report.as_json import CauseJson, subroutine_fields
from perfsift.report.as_text import cause_heading
from perfsift.report.costs import CostJson, amount, cost_phrase
from perfsift.report.differences import INDENT, DifferenceJson, Entry, difference_lines, what_changed
from perfsift.report.markup import plain
from perfsift.report.schema import Document, JsonModel, OptionalText, Time
from perfsift.report.terminal import text
from perfsift.report.words import likelihood_adverb, points, points_between, short_revision

_STYLES = {"slower": "bold red", "fine": "bold green", "undecided": "bold yellow"}


def headline(check: ReleaseCheck) -> str:
    against = f" {'than' if check.verdict == 'slower' else 'against'} {short_revision(check.control)}"
    of_type = f", in its {PROFILE_TYPES[check.type].noun}" * (check.type != "cpu")
    release = f"{check.service} {short_revision(check.revision)}".rstrip()
    return f"{release} is {check.verdict}{against * bool(check.control)}{of_type}"


def whole_of(type: ProfileType) -> str:
    """Return what the shares of a check of this type are shares of."""
    return "the CPU" if type == "cpu" else f"the {PROFILE_TYPES[type].noun}"


def per_request(check: ReleaseCheck) -> str:
    """Return the cost of a request before and after, or nothing."""
    if not check.per_request or not check.per_request[0]:
        return ""
    before, after = check.per_request
    return f"{amount(before, check.type)} → {amount(after, check.type)}{relative(before, after)}"


def relative(before: float, after: float) -> str:
    """Return a change in per cent to follow a figure, or nothing if there was no cost before."""
    return f" ({after / before - 1:+z.1%})" if before else ""


def gist(check: ReleaseCheck) -> str:
    """Return a line on what is slower and why, on what is ruled out, or on why there is no verdict."""
    if check.slower:
        first, more = check.slower[0], len(check.slower) - 1
        causes = "".join(f", {likelihood_adverb(cause)} by “{cause.title or cause.id}”" for cause in first.causes[:1])
        return f"{split_frame(first.subroutine)[0]}, {points(first.size)}{causes}" + f", and {more} more" * bool(more)
    if check.verdict == "fine" and check.ruled_out is not None:
        return f"No function or endpoint rose by more than {format_share(check.ruled_out, 2)} of {whole_of(check.type)}"
    return check.reason[:1].upper() + check.reason[1:]


def change_of(found: ReleaseDifference, type: ProfileType) -> str:
    """Return a sentence, without its full stop, on a difference's size."""
    if found.kind == "moved":
        sources = ", ".join(split_frame(frame)[0] for frame in found.moved_from)
        return f"{format_share(found.moved)} of {whole_of(type)} moved here from {sources}"
    levels = f"{format_share(found.before)} → {format_share(found.after)} of {whole_of(type)}"
    size = f"{levels} in {what_changed(Entry.of(found))}, {points(found.size)} (95%: {points_between(*found.interval)})"
    if found.kind == "traffic":
        return f"{size}. It got either dearer or busier"
    return f"{size}. That is {cost}" if (cost := cost_phrase(found.cost, type)) else size


def remarks(check: ReleaseCheck) -> Iterator[str]:
    """Yield sentences on what the verdict rests on, and on what it could not have seen."""
    if check.reason:
        yield f"{check.reason[0].upper()}{check.reason[1:]}."
    elif check.verdict == "fine" and check.type == "cpu":
        yield f"{gist(check)}."
    if check.is_canary:
        yield f"It is a canary with {format_share(check.share, 2)} of the work. Costs are as at full roll-out."
    if check.smallest and check.smallest_in_heaviest:
        yield (
            f"The smallest rise that it could have seen is {format_share(check.smallest, 2)} of the whole in a typical "
            f"function, and {format_share(check.smallest_in_heaviest, 2)} in the heaviest."
        )
        left_out = f", without its first {format_duration(check.warm_up)}" if check.warm_up else ""
        yield f"It compared {check.samples[1]:,} samples of the release{left_out}, with {check.samples[0]:,}."
        if check.even is None:
            yield "Requests are not counted, so an endpoint or a service that got evenly dearer would look busier."


def check_lines(check: ReleaseCheck) -> Iterator[Text]:
    yield text(headline(check), _STYLES[check.verdict])
    if figures := per_request(check):
        yield text(f"A request costs {figures}, at the same mix of requests.")
    for difference in check.differences:
        yield from difference_lines(Entry.of(difference), check.type)
        for line in difference.lines[:1]:
            yield text(f"{INDENT}{line.file}:{line.number}  ") + text(line.text, "bold")
        for cause in difference.causes[:1]:
            yield text(INDENT) + cause_heading(cause)
            yield text(f"{INDENT}{cause.reason}")
    yield from map(text, remarks(check))


def verdict_lines(checks: Iterable[ReleaseCheck]) -> Iterator[Text]:
    """Yield a line for each release, with its newest commit."""
    for check in checks:
        title = "".join(f"  {commit.title}" for commit in check.commits[:1])
        yield text(f"{check.verdict:11}", _STYLES[check.verdict]) + text(short_revision(check.revision) + title)


def check_markdown(check: ReleaseCheck) -> str:
    lines = [f"### {plain(headline(check))}", ""]
    lines += [f"A request costs {figures}.", ""] if (figures := per_request(check)) else []
    for difference in check.differences:
        size = change_of(difference, check.type)
        causes = "".join(f". Cause: {cause_heading(cause).plain}" for cause in difference.causes[:1])
        lines.append(f"- **{difference.kind}** {plain(f'{split_frame(difference.subroutine)[0]}: {size}{causes}')}")
    return "\n".join([*lines, *[""] * bool(check.differences), " ".join(map(plain, remarks(check))), ""])


class ReleaseDifferenceJson(DifferenceJson):
    causes: list[CauseJson]
    regression: str | None
    """The id under which the server reports it."""


class ServedJson(JsonModel):
    requests: int
    per_request: float | None
    latency: float | None
    """The median, in seconds."""
    error_rate: float | None


class EndpointJson(JsonModel):
    endpoint: str
    before: ServedJson
    after: ServedJson


class CommitJson(JsonModel):
    id: str
    title: str
    author: str


class CheckJson(Document):
    service: str
    revision: str
    against: OptionalText
    type: ProfileType
    started: Time
    as_of: Time
    verdict: ReleaseVerdict
    reason: OptionalText
    """Why it is undecided."""
    differences: list[ReleaseDifferenceJson]
    samples: list[int]
    share: float
    """The part of the work that it does: less than 1 for a canary."""
    smallest_change: float | None
    smallest_change_in_heaviest: float | None
    ruled_out: float | None
    """No function or endpoint rose by more than this share."""
    per_request: list[float] | None
    endpoints: list[EndpointJson]
    commits: list[CommitJson]
    ended: Time | None
    rolled_back: bool


class ReleasesJson(Document):
    releases: list[CheckJson]


def check_json(check: ReleaseCheck) -> CheckJson:
    differences = [
        ReleaseDifferenceJson.of(
            difference,
            **subroutine_fields(difference.subroutine),
            moved_from=list(map(subroutine_fields, difference.moved_from)),
            cost=difference.cost and CostJson.of(difference.cost),
        )
        for difference in check.differences
    ]
    return CheckJson.of(
        check,
        against=check.control,
        differences=differences,
        smallest_change=check.smallest,
        smallest_change_in_heaviest=check.smallest_in_heaviest,
        rolled_back=check.is_rolled_back,
    )
