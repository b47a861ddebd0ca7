"""The records that pass between stages. Times are epoch seconds, and shares are fractions."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from perfsift.core.measure import ProfileType

Ints = NDArray[np.integer[Any]]
Floats = NDArray[Any]  # NumPy's stubs give weighted counts an integer type, and this must admit them
Mask = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

Stack = tuple[str, ...]  # frames from root to leaf, each as `frames.join_frame` writes it
Lines = Mapping[tuple[str, int], int]  # samples, by their innermost frame that has a line, and that line

NO_LINE = ("", 0)  # the key of all other samples
MOST_LINES = 2**31  # of one file
LONGEST_WITH_LINES = 3600  # seconds that a profile may span, as its lines have no times of their own


@dataclass(frozen=True, eq=False)
class Profile:
    """Samples from one source. Row i says that `stacks[stack_index[i]]` was seen `counts[i]` times at `times[i]`."""

    stacks: Sequence[Stack]
    stack_index: Ints
    times: Ints
    counts: Ints
    revision: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    period_ns: int | None = None  # the CPU time that one sample stands for, where it is known
    time_assumed: bool = False  # the source gave no time, so equal samples are the same data whenever they are sent
    origin: str = ""  # keeps equal samples from two recordings from counting as the same data
    file: str = ""  # shared by the profiles that were read from one file, which is a repeat or not as a whole
    stamp: str = ""  # tells a recording that is over from others with equal counts; a table, which may grow, has none
    host: str = ""  # as the file names it: equal samples of two hosts are not the same data
    counted: bool = False  # the source vouches that its counts are samples, and not sums of periods
    summed: bool = False  # it says that they are such sums
    written: "Profile | None" = None  # with the file's own numbers, where those differ: they tell repeats
    type: ProfileType = "cpu"  # which decides the unit of `counts`
    cumulative: bool = False  # its counts run from the start of its process, so they hold those of earlier profiles
    service: str = ""  # where the file names it
    lines: Lines = field(default_factory=dict)  # of all times together, where the source has them

    @classmethod
    def from_counts(cls, counts: Mapping[tuple[int, Stack], int], **details: Any) -> Self:
        """A profile from the number of samples of each time and stack."""
        numbers: dict[Stack, int] = {}
        rows = [(numbers.setdefault(stack, len(numbers)), time, count) for (time, stack), count in counts.items()]
        stack_index, times, amounts = np.array(rows, np.int64).reshape(-1, 3).T
        return cls(list(numbers), stack_index, times, amounts, **details)

    @property
    def samples(self) -> int:
        return int(self.counts.sum())

    def merged(self) -> dict[Stack, int]:
        """Each stack's samples over all times."""
        merged: dict[Stack, int] = {}
        for stack, count in zip(self.stacks, np.bincount(self.stack_index, self.counts), strict=False):
            if count:
                merged[stack] = merged.get(stack, 0) + int(count)
        return merged

    def scaled_lines(self) -> Lines:
        """Its lines, adding up to its samples even if it has since been cut into pieces or counted in other units."""
        if (total := sum(self.lines.values())) in (0, self.samples):
            return self.lines
        sums = np.rint(np.cumsum([0.0, *self.lines.values()]) * self.samples / total)
        return {place: int(count) for place, count in zip(self.lines, np.diff(sums), strict=True) if count}

    def less(self, earlier: Callable[[Stack], int]) -> Self:
        """A cumulative profile as what it adds to an earlier one's count of each stack, at its own last time."""
        rises = {stack: rise for stack, count in self.merged().items() if (rise := count - earlier(stack)) > 0}
        times, counts = np.full(len(rises), self.times.max()), np.array(list(rises.values()), np.int64)
        return replace(
            self, stacks=list(rises), stack_index=np.arange(len(rises)), times=times, counts=counts, cumulative=False
        )


def by_type(profiles: Iterable[Profile]) -> dict[ProfileType, list[Profile]]:
    """Return the profiles grouped by type, in their order."""
    groups = defaultdict(list)
    for profile in profiles:
        groups[profile.type].append(profile)
    return dict(groups)


@dataclass(frozen=True)
class Deploy:
    """A revision began to run."""

    time: int
    revision: str
    # Only the samples' labels tell the rest. `replaces` is None for a record.
    replaces: str | None = field(default=None, compare=False)
    # A canary runs beside the revision that it `replaces`. In a withdrawal, that revision takes the canary's place.
    kind: Literal["full", "canary", "withdrawal"] = field(default="full", compare=False)


@dataclass(frozen=True)
class Edit:
    """What one commit did to the code of one subroutine. Comments, docstrings and layout are not code."""

    name: str  # qualified as the interpreter does it; `<module>` for a file's top level
    file: str
    kind: Literal["added", "removed", "changed"]
    added: tuple[str, ...] = ()  # lines of code, stripped
    removed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Upgrade:
    """A dependency's move from one version to another, which may be lower. That of an absent one is empty."""

    package: str
    old: str
    new: str
    file: str
    frames: str  # a regular expression that is found in the package's frames


@dataclass(frozen=True)
class Reader:
    """A function that uses a constant or a setting which has changed."""

    name: str
    file: str
    setting: str
    source: str  # the file that has the setting; empty for a config change
    readers: int  # how many functions use it


@dataclass(frozen=True)
class Change:
    """A commit or a config change: something that may have caused a regression."""

    id: str
    kind: Literal["commit", "config"]
    title: str
    time: int  # when it began to run or, where `deployed` is false, when it was committed
    deployed: bool = True
    description: str = ""
    author: str = ""
    files: tuple[str, ...] = ()  # those whose change can alter what runs: not tests, documents or comments
    edits: tuple[Edit, ...] = ()
    rolled_back: bool = False  # the commit was taken out, and `edits` are reversed
    upgrades: tuple[Upgrade, ...] = ()
    readers: tuple[Reader, ...] = ()


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of a span that have samples. The others are missing, not zero, and are left out."""

    times: Ints  # where each starts
    totals: Floats
    width: int

    def __len__(self) -> int:
        return len(self.times)

    def at(self, time: float) -> int:
        """The index of the first bin that starts at or after `time`."""
        return int(np.searchsorted(self.times, time))

    def holding(self, times: Ints) -> Ints:
        """The bin of each time, or -1."""
        starts = times // self.width * self.width
        found = np.minimum(np.searchsorted(self.times, starts), len(self) - 1)
        return np.where(self.times[found] == starts, found, -1).astype(np.int32)


@dataclass(frozen=True, eq=False)
class SeriesBlock:
    """Counts per bin, with a row for each subroutine and caller. The rows of one subroutine are adjacent.

    A sample belongs to the subroutine's outermost call, so the rows of a subroutine add up to its own series.
    """

    subroutines: Sequence[str]
    callers: Sequence[str | None]
    keys: Hashes  # of each call, as `calls.call_keys` makes them
    inclusive: Floats
    own: Floats
