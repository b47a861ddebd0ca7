"""The records by which a commit or a config change is tied to a regression."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from perfsift.core.frames import call_name
from perfsift.core.model import Change, Edit, Floats, Ints
from perfsift.core.units import HOUR, format_duration

LEAST_SUPPORT = 0.3  # from here on, a change accounts for a rise
SURE = 0.9  # the score from which one cause is named alone

_LAG = re.compile(r"(?:\d+[dhms](?: \d+[hms])? earlier|just then)(?=\.(?: |$))")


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
class Touch:
    """An edit, matched to the frame that the samples know its subroutine by."""

    change: Change
    edit: Edit
    frame: str

    @cached_property
    def new_words(self) -> Counter[str]:
        return words_in(self.edit.added) - words_in(self.edit.removed)

    @cached_property
    def lost_words(self) -> Counter[str]:
        return words_in(self.edit.removed) - words_in(self.edit.added)

    def calls(self, frame: str) -> bool:
        """Whether the code now names that subroutine more often than it did."""
        return call_name(frame) in self.new_words


def words_in(lines: tuple[str, ...]) -> Counter[str]:
    return Counter(re.findall(r"\w+", " ".join(lines)))


@dataclass(frozen=True)
class Proof:
    """What a command's CPU time did from a commit's parent to the commit. Rises are fractions of the old time."""

    command: str
    rise: float
    low: float  # the confidence interval of `rise`
    high: float
    in_subroutine: float  # the rise of the regression's subroutine alone
    seconds: float  # of one run before the commit
    runs: int  # on each side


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
    proof: Proof | None = None

    def timed_from(self, started: int, width: int) -> Self:
        """With the lag in its reason counted from this start, which later scans move."""
        lag = started - self.time
        words = "just then" if abs(lag) <= width else f"{format_duration(abs(lag))} {'earlier' if lag > 0 else 'later'}"
        return replace(self, reason=_LAG.sub(words, self.reason))


@dataclass(frozen=True)
class Listed:
    """A commit in a release's list."""

    id: str
    title: str
    author: str


@dataclass(frozen=True)
class Release:
    """The deploy with which a regression began."""

    revision: str
    previous: str
    time: int
    commits: tuple[Listed, ...]  # the newest of those that can change what runs
    count: int  # of all such commits


@dataclass(frozen=True)
class GrownLine:
    """A line of source, with its share of the samples on each side of a regression."""

    subroutine: str
    file: str  # in the repository
    number: int  # after the regression
    text: str
    before: float  # for a new line, its part of the lines that it replaced
    after: float
    is_new: bool
