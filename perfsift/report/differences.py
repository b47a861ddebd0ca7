"""What `diff` prints, for people and for programs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Self

from rich.text import Text

from perfsift.core.costs import Cost
from perfsift.core.frames import split_frame
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import Stack
from perfsift.core.units import counted, format_share
from perfsift.report.as_json import SubroutineJson, subroutine_fields
from perfsift.report.contents import part_named
from perfsift.report.costs import CostJson, amount, cost_phrase
from perfsift.report.schema import Document, JsonModel, OptionalText
from perfsift.report.terminal import text
from perfsift.report.words import points, points_between

_STYLES = {"slower": "bold red", "faster": "green", "moved": "cyan", "traffic": "dim"}
INDENT = " " * 9


@dataclass(frozen=True)
class Compared:
    name: str
    samples: int
    counts: Mapping[Stack, int] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True)
class Entry:
    """One difference as it is shown."""

    kind: str
    subroutine: str
    part: str
    callee: str | None
    before: float
    after: float
    interval: tuple[float, float]
    moved: float
    moved_from: Sequence[str]
    cost: Cost | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, difference: object) -> Self:
        """Return the entry of a difference of `diff` or of a check. Only a check's has a cost and notes."""
        return cls(**{own.name: getattr(difference, own.name) for own in fields(cls) if hasattr(difference, own.name)})


@dataclass(frozen=True)
class Comparison:
    before: Compared
    after: Compared
    threshold: float
    problem: str = ""  # why there is no verdict
    differences: Sequence[Entry] = ()
    smallest: float = 0
    smallest_in_heaviest: float = 0
    total: float | None = None  # AFTER's CPU time for each second of BEFORE's; of samples, where a rate is unknown
    type: ProfileType = "cpu"
    shows_total: bool = True  # a revision's or a label's tells only how long it ran, and on how many hosts

    @property
    def noun(self) -> str:
        return PROFILE_TYPES[self.type].noun

    @property
    def shares_note(self) -> str:
        return f"Percentages are of the {self.noun} before, adjusted to the same amount of work."

    def size_of(self, side: Compared) -> str:
        unit = PROFILE_TYPES[self.type].value_unit
        if unit == "samples":
            return counted(side.samples, "sample")
        return f"{amount(side.samples / (1e6 if unit == 'microseconds' else 1), self.type)} of {self.noun}"

    def remarks_on(self, difference: Entry) -> list[str]:
        """Return its absolute cost, if that is known, and its notes."""
        cost = cost_phrase(difference.cost, self.type) if difference.kind != "moved" else ""
        return list(filter(None, [cost, *difference.notes]))

    @property
    def regressions(self) -> int:
        return sum(difference.kind == "slower" for difference in self.differences)

    @property
    def verdict(self) -> str:
        return "slower" if self.regressions else "undecided" if self.problem else "fine"

    @property
    def total_change(self) -> str:
        return f"{self.total - 1:+z.1%} in total" if self.total is not None and self.shows_total else ""


def comparison_lines(comparison: Comparison) -> Iterator[Text]:
    sides = (f"{side.name} ({comparison.size_of(side)})" for side in (comparison.before, comparison.after))
    yield text(", ".join(filter(None, [" → ".join(sides), comparison.total_change])), "bold")
    for difference in comparison.differences:
        yield from difference_lines(difference, comparison.type)
    if comparison.problem:
        yield text(f"Could not tell: {comparison.problem}.", "yellow")
        return
    if slower := comparison.regressions:
        yield text(f"{counted(slower, 'regression')}. {comparison.shares_note}")
        return
    verdict, limit = all_clear(comparison)
    yield text(verdict, "green") + text(f" {limit}")


def comparison_title(comparison: Comparison) -> str:
    if comparison.problem:
        return "Could not tell"
    return counted(slower, "regression") if (slower := comparison.regressions) else all_clear(comparison)[0].rstrip(".")


def all_clear(comparison: Comparison) -> tuple[str, str]:
    """Return a sentence that nothing is slower, and one on the smallest rise that would have been detected."""
    over = f" of {format_share(comparison.threshold)} or more" if comparison.threshold else ""
    verdict = f"No {'regressions' if comparison.differences else 'significant differences'}{over}."
    if comparison.type != "cpu":
        if comparison.smallest_in_heaviest >= 1:
            return verdict, "Some functions have too few samples to rule out even a large rise."
        hidden = format_share(comparison.smallest_in_heaviest, 2)
        return verdict, f"No function added more than {hidden} to the {comparison.noun} unnoticed."
    return verdict, (
        f"The smallest detectable rise is {format_share(comparison.smallest, 2)} of the CPU in a typical "
        f"subroutine, and {format_share(comparison.smallest_in_heaviest, 2)} in the heaviest."
    )


def difference_lines(difference: Entry, type: ProfileType = "cpu") -> Iterator[Text]:
    name, file = split_frame(difference.subroutine)
    yield Text.assemble(
        text(f"{difference.kind:9}", _STYLES[difference.kind]), text(name, "bold"), text(f" ({file})" * bool(file))
    )
    if difference.moved:
        yield text(f"{INDENT}{format_share(difference.moved)} moved here from {', '.join(difference.moved_from)}")
    if difference.interval[0] < difference.interval[1]:
        size, bounds = points(difference.after - difference.before), points_between(*difference.interval)
        levels = f"{format_share(difference.before)} → {format_share(difference.after)}"
        yield text(f"{INDENT}{what_changed(difference)}: {levels}, {size} (95%: {bounds})")
    if difference.kind != "moved" and (cost := cost_phrase(difference.cost, type)):
        yield text(f"{INDENT}{cost}")
    yield from (text(f"{INDENT}{note}") for note in difference.notes)


def what_changed(difference: Entry) -> str:
    return "together" if difference.moved else part_named(difference.part, difference.callee)


class SideJson(JsonModel):
    name: str
    samples: int


class DifferenceJson(JsonModel):
    """Levels are shares of the first side's CPU, for the same work."""

    kind: str
    subroutine: str
    file: str
    part: str
    callee: str | None
    before: float
    after: float
    interval: list[float]
    moved: float
    moved_from: list[SubroutineJson]
    cost: CostJson | None
    notes: list[str]


class ComparisonJson(Document):
    type: ProfileType
    before: SideJson
    after: SideJson
    total: float | None
    verdict: str
    complete: bool
    problem: OptionalText
    threshold: float
    smallest_change: float | None
    smallest_change_in_heaviest: float | None
    differences: list[DifferenceJson]


def comparison_json(comparison: Comparison) -> ComparisonJson:
    differences = [
        DifferenceJson.of(
            entry, **subroutine_fields(entry.subroutine), moved_from=list(map(subroutine_fields, entry.moved_from))
        )
        for entry in comparison.differences
    ]
    return ComparisonJson.of(
        comparison,
        complete=not comparison.problem,
        smallest_change=comparison.smallest or None,
        smallest_change_in_heaviest=comparison.smallest_in_heaviest or None,
        differences=differences,
    )
