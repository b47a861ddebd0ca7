"""The records of a history that is estimated from a few measured revisions."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Revision:
    name: str  # a full commit hash, or a line of the user's list
    title: str = ""
    author: str = ""
    time: int | None = None


@dataclass(frozen=True)
class Trial:
    """One run of the benchmark. It has a value or a failure."""

    revision: str
    value: float | None = None
    failure: str = ""


@dataclass(frozen=True)
class Estimate:
    revision: Revision
    value: float
    low: float  # the ends of the 95% band
    high: float
    measurements: tuple[float, ...] = ()
    failure: str = ""  # why it was skipped


@dataclass(frozen=True)
class Step:
    """A change of level. Its cause is among the revisions from `first` to `last`, both included."""

    index: int  # the best guess at the first revision of the new level
    first: int
    last: int
    before: float
    after: float
    regression: bool

    @property
    def is_pinned(self) -> bool:
        return self.first == self.last


@dataclass(frozen=True)
class History:
    """Every revision, oldest first."""

    estimates: Sequence[Estimate]
    steps: Sequence[Step]
    runs: int  # those that failed and those of an earlier, resumed call included
    command: str = ""

    def suspects(self, step: Step) -> list[Revision]:
        return [estimate.revision for estimate in self.estimates[step.first : step.last + 1]]
