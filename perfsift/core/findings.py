"""The records of what scans find: candidates with their verdicts, and the regressions that they become."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from perfsift.core.frames import call_name
from perfsift.core.model import Change, Edit, Floats, Ints, Stack
from perfsift.core.units import HOUR, format_duration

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

LEAST_SUPPORT = 0.3  # from here on, a change accounts for a rise

_JOINT_BINS = 12
_LAG = re.compile(r"(?:\d+[dhms](?: \d+[hms])? earlier|just then)(?=\.(?: |$))")

# Which of a subroutine's samples: all, those in its own code, or those of one call.
Part = Literal["inclusive", "own", "call"]


@dataclass(frozen=True)
class Verdict:
    stage: Stage
    keep: bool
    reason: str
    evidence: Mapping[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Onset:
    """How likely each bin is to be the first of a change, relative to the likeliest."""

    times: Ints
    likelihood: Floats
    width: int

    def agreement(self, change: Change) -> Floats:
        """For each start, from 0 to 1, how well it agrees with both the samples and the time of `change`."""
        lag = np.maximum(self.times - change.time, 0)
        bins = lag / self.width
        if change.deployed:  # it acts at once, or now and then much later: behind a flag, or after a canary
            expected = np.maximum(np.exp(-bins / 3), 0.02 * np.exp(-bins / 144))
        else:  # it was deployed some time after it was committed
            expected = np.minimum(0.4 + bins / 3, 1) * (np.exp(-bins / 36) + np.exp(-lag / (24 * HOUR))) / 2
        return np.where(self.times + self.width >= change.time, self.likelihood * expected, 0)

    def fit(self, change: Change) -> float:
        key = change.time, change.deployed
        if key not in self._fits:
            self._fits[key] = float(self.agreement(change).max())
        return self._fits[key]

    @cached_property
    def _fits(self) -> dict[tuple[int, bool], float]:
        """Several stages ask about the same hundreds of changes."""
        return {}


@dataclass(frozen=True)
class Trace:
    """The share of the CPU that rose, bin by bin around the change."""

    times: tuple[int, ...] = ()
    values: tuple[float, ...] = ()

    def then(self, later: "Trace") -> "Trace":
        """Continued by a later scan's, brought to its scale: each scan has its own mix of traffic."""
        if not self.times:
            return later
        mine, times, theirs = np.array(self.values), np.array(later.times), np.array(later.values)
        if not (is_new := times > self.times[-1]).any():
            return self
        _, here, there = np.intersect1d(self.times, times, return_indices=True)
        # Without common bins, nothing is known to have changed between the two.
        own, other = (mine[here], theirs[there]) if len(here) else (mine[-_JOINT_BINS:], theirs[:_JOINT_BINS])
        factor = own.mean() / other.mean() if own.mean() * other.mean() > 0 else 1
        return Trace((*self.times, *times[is_new].tolist()), (*self.values, *(factor * theirs[is_new]).tolist()))


@dataclass(frozen=True)
class Touch:
    """An edit, matched to the frame that the samples know its subroutine by."""

    change: Change
    edit: Edit
    frame: str

    @cached_property
    def new_words(self) -> Counter[str]:
        added, removed = (
            Counter(re.findall(r"\w+", " ".join(lines))) for lines in (self.edit.added, self.edit.removed)
        )
        return added - removed

    def calls(self, frame: str) -> bool:
        """Whether the code now names that subroutine more often than it did."""
        return call_name(frame) in self.new_words


@dataclass(frozen=True)
class Growth:
    """One stack's share of the CPU before and after a change."""

    stack: Stack
    before: float
    after: float


@dataclass(frozen=True)
class Cause:
    id: str
    kind: Literal["commit", "config"]
    title: str
    score: float  # the probability that it is the cause, against the other changes and an unknown one
    support: float  # from 0 to 1, how directly and how punctually it bears on the regression
    reason: str
    time: int
    author: str = ""
    files: tuple[str, ...] = ()  # those with the edits that count against it
    diff: str = ""
    rolled_back: bool = False  # what counts is that the commit was taken out
    is_named: bool = False  # by a person, in triage

    def timed_from(self, started: int, width: int) -> Self:
        """With the lag in its reason counted from this start, which later scans move."""
        lag = started - self.time
        words = "just then" if abs(lag) <= width else f"{format_duration(abs(lag))} {'earlier' if lag > 0 else 'later'}"
        return replace(self, reason=_LAG.sub(words, self.reason))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rise in a subroutine's cost, and what each stage has said of it so far."""

    subroutine: str  # a frame
    started: int
    settled: int  # when the rise was complete
    before: float
    after: float
    part: Part = "inclusive"
    callee: str | None = None  # with the part "call": what `subroutine` calls
    foreign: bool = False  # the subroutine is a library's, not the service's own
    error: float = 0.0  # the standard error of `size`
    p_value: float = 1.0
    verdicts: tuple[Verdict, ...] = ()
    onset: Onset | None = None
    trace: Trace = Trace()
    growth: tuple[Growth, ...] = ()
    unless_caused: Verdict | None = None  # the innocent explanation that stands if no change accounts for the rise
    causes: tuple[Cause, ...] = ()
    merged: Mapping[str, float] = field(default_factory=dict)  # other subroutines that rose with it, and by how much
    regression_id: str | None = None  # of the earlier report that it repeats

    @property
    def size(self) -> float:
        return self.after - self.before

    @property
    def with_merged(self) -> dict[str, float]:
        return {self.subroutine: self.size, **self.merged}

    @property
    def support(self) -> float:
        return max((cause.support for cause in self.causes), default=0.0)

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
    return [stage(one) if one.standing else one for one in candidates]


def together(candidates: list[Candidate], stage: Callable[[list[Candidate]], list[Candidate]]) -> list[Candidate]:
    """As `each`, for a stage that looks at all of them at once."""
    return stage([one for one in candidates if one.standing]) + [one for one in candidates if not one.standing]


@dataclass(frozen=True)
class Baseline:
    """The level that a regression's series had before it, handed from scan to scan.

    Each scan has its own mix of traffic, and so its own scale. The next finds this one's from bins that both have.
    """

    usual: float
    first: int  # the times of the first and the last of those bins
    last: int
    level: float  # in them
    peak: float | None = None  # the level that it rose to
    heirs: tuple[str, ...] = ()  # the subroutines that have taken over its cost; the levels include their own code


@dataclass(frozen=True)
class Remainder:
    """How much of a regression is left, where 1 is its whole rise."""

    since: int
    left: float
    trace: Trace  # of the latest bins, on that scale


@dataclass(frozen=True)
class Regression:
    """A candidate that passed every stage. Its id never changes."""

    id: str
    service: str
    scan: str
    subroutine: str
    started: int
    settled: int
    reported: int
    before: float
    after: float
    error: float
    metric: str = "gcpu"
    kind: Literal["profile", "metric", "benchmark"] = "profile"
    unit: str = ""  # of a metric's or a benchmark's levels; a profile's are shares of the CPU
    higher_is_better: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # such as a benchmark's branch and machine
    part: Part = "inclusive"
    callee: str | None = None
    status: str = "open"  # or "recovered"
    recovered: int | None = None
    fix: Cause | None = None
    is_gradual: bool = False
    causes: tuple[Cause, ...] = ()
    no_cause: str = ""  # why there are no causes
    trace: Trace = Trace()
    growth: tuple[Growth, ...] = ()
    merged: Mapping[str, float] = field(default_factory=dict)
    verdicts: tuple[Verdict, ...] = ()
    metrics: tuple["Regression", ...] = ()  # of the service metrics that it explains, which get no report of their own
    merged_into: str | None = None  # with the status "merged": the regression that came to explain this metric's
    baseline: Baseline | None = None
    left: float = 1  # the part of its rise that remains while it is open. `after` has only that part
    eased: tuple[int, ...] = ()  # when that changed

    @property
    def at_peak(self) -> Self:
        """With the figures of its whole rise."""
        return self.with_left(1)

    def with_left(self, left: float) -> Self:
        return self if left == self.left else replace(self, after=self.before + self.size / self.left * left, left=left)

    @property
    def size(self) -> float:
        return self.after - self.before

    @property
    def relative(self) -> float | None:
        return self.size / abs(self.before) if self.before else None

    @property
    def moved_share(self) -> float:
        """The share of the CPU that only moved to the subroutine. The report has it on both sides."""
        shifts = (verdict.evidence for verdict in self.verdicts if "net" in verdict.evidence)
        return sum(float(evidence["gain"]) - float(evidence["net"]) for evidence in shifts)

    @property
    def is_share(self) -> bool:
        return self.kind == "profile"

    @property
    def bin_width(self) -> int:
        """Of its series; 0 without one, and for a benchmark's runs."""
        return int(np.diff(self.trace.times).min()) if len(self.trace.times) > 1 and self.kind != "benchmark" else 0


@dataclass(frozen=True)
class Rejection:
    scan: str
    as_of: int
    candidate: Candidate


@dataclass(frozen=True)
class ScanRun:
    """What one scan saw. With a `problem` it could not judge, which is never the same as finding nothing."""

    service: str
    scan: str
    as_of: int
    problem: str = ""
    notes: tuple[str, ...] = ()
    series: int = 0
    candidates: int = 0
    removed: Mapping[Stage, int] = field(default_factory=dict)
    smallest_change: float | None = None  # that the median subroutine's own code could show
    is_partial: bool = False  # it lacked recent samples or a metric, so it may have missed something; see its notes
    is_coarse: bool = False  # so few samples, or so few with names, that a large rise would not show; see its notes

    @property
    def reported(self) -> int:
        return self.candidates - sum(self.removed.values())
