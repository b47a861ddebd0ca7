"""The records of benchmark results, as every reader yields them, and of how one run compares with a baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self, overload

from perfsift.core.causes import GrownLine
from perfsift.core.model import Floats, Ints

FILE, KEY = "file", "key"  # attributes of a run: the file that it came from alone, and its identity in the store

Status = Literal["regression", "improvement", "lower", "unchanged", "too-noisy", "undecided", "no-baseline", "no-value"]
Reason = Literal["failed", "missing", "new", "other-machine", "other-unit", "noise", "few-runs", "base-changed"]


@dataclass(frozen=True)
class Run:
    """What is known of one row of results."""

    label: str = ""  # the run's number or name, or its file
    time: int | None = None
    revision: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=dict)  # what its file says of the machine and the runtime
    failure: str = ""  # the words in which its tool said that it failed


@dataclass(frozen=True, eq=False)
class SomeRuns(Sequence[Run]):
    """A lazy view of some `rows` of other runs, as few of a table's runs are ever looked at."""

    runs: Sequence[Run]
    rows: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Run]: ...
    def __getitem__(self, index: int | slice) -> Run | Sequence[Run]:
        return SomeRuns(self.runs, self.rows[index]) if isinstance(index, slice) else self.runs[int(self.rows[index])]


@dataclass(frozen=True, eq=False)
class Measurements:
    """One metric, run by run, oldest first. A run without a value is NaN."""

    source: str
    metric: str
    values: Floats
    runs: Sequence[Run]
    unit: str = ""
    higher_is_better: bool = False
    replicates: Sequence[Floats] | None = None  # for each run, the trials that its value sums up
    directed: bool = True  # or else nothing says whether more is better, and a rise is taken for a regression

    def take(self, rows: Ints) -> Self:
        """Return the series with only these runs, in this order."""
        replicates = None if self.replicates is None else [self.replicates[row] for row in rows]
        return replace(self, values=self.values[rows], runs=SomeRuns(self.runs, rows), replicates=replicates)


@dataclass(frozen=True)
class Track:
    """The stored runs that make one history."""

    suite: str
    branch: str
    machine: str


@dataclass(frozen=True)
class Baseline:
    """The last stable segment of a history, and the prediction interval for one more run."""

    runs: int
    mean: float
    deviation: float  # of one run, dividing by n - 1
    low: float  # a run from here to `high` is no different
    high: float
    detectable: float | None  # the least change for the worse that shows four times in five, as a share of the mean


@dataclass(frozen=True)
class Judgement:
    """One benchmark's value in a run. With a `reason` it is not judged."""

    metric: str
    unit: str
    higher_is_better: bool
    value: float | None
    baseline: Baseline | None = None
    reason: Reason | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    base_environment: Mapping[str, str] | None = None  # where that is the reason
    directed: bool = True  # or else nobody knows whether its fall is good
    suspect: bool = False  # it is worse than usual, and so worth measuring again
    first_value: float | None = None  # where `value` is the median of reruns

    @property
    def sign(self) -> int:
        """The factor that makes a change for the worse positive."""
        return -1 if self.higher_is_better else 1

    @property
    def status(self) -> Status:
        if self.value is None or self.baseline is None:
            return "no-value" if self.value is None else "no-baseline"
        if self.reason:
            return "too-noisy" if self.reason == "noise" else "undecided"
        if self.baseline.low <= self.value <= self.baseline.high:
            return "unchanged"
        if (self.value > self.baseline.high) != self.higher_is_better:
            return "regression"
        return "improvement" if self.directed else "lower"

    @property
    def relative(self) -> float | None:
        if self.value is None or not self.baseline or not self.baseline.mean:
            return None
        return (self.value - self.baseline.mean) / abs(self.baseline.mean)


@dataclass(frozen=True)
class Overall:
    """The geometric mean of the changes of several benchmarks. More is worse."""

    benchmarks: int
    relative: float
    limit: float
    is_worse: bool


@dataclass(frozen=True)
class SlowerFunction:
    """A function's time, with that of the libraries that it calls, as shares of a benchmark's time on the base."""

    benchmark: str
    subroutine: str
    file: str
    before: float
    after: float
    lines: Sequence[GrownLine] = ()
    edits: Sequence[str] = ()  # its changed lines, each after a + or a -, where no lines were sampled


@dataclass(frozen=True)
class Reruns:
    """How the suspects of a run were measured again."""

    turns: int
    base_revision: str | None  # the commit that ran by turns with them, if one did
    notes: Sequence[str] = ()  # sentences on what went wrong
    functions: Sequence[SlowerFunction] = ()  # from profiles of the confirmed slowdowns


class Doubt(NamedTuple):
    """Why a gate cannot tell."""

    cause: str
    remedy: str


@dataclass(frozen=True)
class JudgedRun:
    track: Track
    base: str  # the branch that it was compared with
    revision: str | None
    judgements: Sequence[Judgement]
    margin: float  # the change that matters
    overall: Overall | None = None
    failure: str = ""
    doubt: Doubt | None = None
    stored: int | None = None  # how many of its values were new to the store, where it was stored
    open: Sequence[str] = ()  # the ids of the regressions that the base branch has
    elsewhere: Sequence[Track] = ()  # the other histories in the store, one of which may have been meant
    reruns: Reruns | None = None

    @property
    def verdict(self) -> Literal["worse", "fine", "undecided"]:
        if self.having("regression") or (self.overall and self.overall.is_worse):
            return "worse"
        return "fine" if self.cleared and not self.doubt else "undecided"

    @property
    def cleared(self) -> list[Judgement]:
        """The benchmarks that were judged, and are no worse."""
        return self.having("unchanged", "improvement", "lower")

    def having(self, *statuses: str) -> list[Judgement]:
        return [judgement for judgement in self.judgements if judgement.status in statuses]
