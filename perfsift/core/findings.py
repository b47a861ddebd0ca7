"""What scans find: where a cost changed, by how much and on what evidence, with each stage's verdict."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, Self

import numpy as np

from perfsift.core.causes import Cause, Onset
from perfsift.core.costs import Cost
from perfsift.core.model import Stack

# The stages that can remove a candidate, in the order of a scan's funnel.
Stage = Literal[
    "window",
    "seasonality",
    "went-away",
    "attribution",
    "cost-shift",
    "traffic",
    "threshold",
    "significance",
    "same-regression",
    "som",
    "pairwise",
]

# Which of a subroutine's samples: all, those in its own code, or those of one call.
Part = Literal["inclusive", "own", "call"]


NINETY_FIVE = 1.96  # standard errors on each side of a confidence interval

_JOINT_BINS = 12  # on each side of a gap, that two traces are scaled by


@dataclass(frozen=True)
class Verdict:
    stage: Stage
    keep: bool
    reason: str
    evidence: Mapping[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Trace:
    """The series that rose, bin by bin around the change."""

    times: tuple[int, ...] = ()
    values: tuple[float, ...] = ()

    def then(self, later: "Trace") -> "Trace":
        """Returns it continued by a later scan's trace.

        Each scan has its own mix of traffic, so the later one is scaled by the ratio of their means in common bins.
        """
        if not self.times:
            return later
        old, times, new = np.array(self.values), np.array(later.times), np.array(later.values)
        if not (is_new := times > self.times[-1]).any():
            return self
        _, in_old, in_new = np.intersect1d(self.times, times, return_indices=True)
        # Without common bins, nothing is known to have changed between the two.
        own, other = (old[in_old], new[in_new]) if len(in_old) else (old[-_JOINT_BINS:], new[:_JOINT_BINS])
        factor = own.mean() / other.mean() if own.mean() * other.mean() > 0 else 1
        return Trace((*self.times, *times[is_new].tolist()), (*self.values, *(factor * new[is_new]).tolist()))


@dataclass(frozen=True)
class Growth:
    """One stack's share of the CPU before and after a change."""

    stack: Stack
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Location:
    """Where in the code a cost changed."""

    subroutine: str  # a frame, or the name of a metric's or a benchmark's series
    _: KW_ONLY
    part: Part = "inclusive"
    callee: str | None = None  # with the part "call": what `subroutine` calls
    merged: Mapping[str, float] = field(default_factory=dict)  # other subroutines that rose with it, and by how much


@dataclass(frozen=True, eq=False)
class LevelChange:
    """When a series changed, and from what level to what level."""

    started: int
    settled: int  # when the change was complete
    before: float
    after: float
    error: float = 0.0  # the standard error of `size`

    @property
    def size(self) -> float:
        return self.after - self.before


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What shows that a change is real: its series, the stacks that grew, and what each stage said."""

    trace: Trace = Trace()
    growth: tuple[Growth, ...] = ()
    verdicts: tuple[Verdict, ...] = ()

    @property
    def grown_frames(self) -> list[str]:
        """The frames of the stacks that grew, in order of their names."""
        return sorted({frame for growth in self.growth for frame in growth.stack})


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding(Evidence, LevelChange, Location):
    """What a candidate and a regression have in common, so that one can be compared with the other."""

    causes: tuple[Cause, ...] = ()  # the likeliest first
    cost: Cost | None = None  # where requests are counted, or a release's check found it
    dilution: float = 1.0  # a share rises by less than its cost, as the whole grows too: by so many times less

    @property
    def added(self) -> float:
        """The rise at equal work, as a share of the service's cost before it."""
        return self.size * self.dilution

    @property
    def support(self) -> float:
        return max((cause.support for cause in self.causes), default=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Finding):
    """A rise in a subroutine's cost, on its way through the stages of a scan."""

    foreign: bool = False  # the subroutine is a library's, not the service's own
    p_value: float = 1.0
    onset: Onset | None = None
    unless_caused: Verdict | None = None  # the innocent explanation that stands if no change accounts for the rise
    regression_id: str | None = None  # of the earlier report that it repeats

    @property
    def with_merged(self) -> dict[str, float]:
        return {self.subroutine: self.size, **self.merged}

    @property
    def moved(self) -> bool:
        """Whether part of its gain is cost that moved to it."""
        return any("from" in verdict.evidence for verdict in self.verdicts if verdict.stage == "cost-shift")

    @property
    def rejection(self) -> Verdict | None:
        return next((verdict for verdict in self.verdicts if not verdict.keep), None)

    @property
    def standing(self) -> bool:
        return self.rejection is None

    def judged(self, *verdicts: Verdict) -> Self:
        return replace(self, verdicts=self.verdicts + verdicts)


def each(candidates: Iterable[Candidate], stage: Callable[[Candidate], Candidate]) -> list[Candidate]:
    """Puts the candidates that still stand through a stage, one by one. The rejected ones are carried along."""
    return [stage(candidate) if candidate.standing else candidate for candidate in candidates]


def together(candidates: list[Candidate], stage: Callable[[list[Candidate]], list[Candidate]]) -> list[Candidate]:
    """As `each`, for a stage that looks at all of them at once."""
    standing = [candidate for candidate in candidates if candidate.standing]
    return stage(standing) + [candidate for candidate in candidates if not candidate.standing]


@dataclass(frozen=True)
class Remainder:
    """How much of a regression is left, where 1 is its whole rise."""

    since: int
    left: float
    trace: Trace  # of the latest bins, on that scale
