"""A regression's statuses and the moves between them, for profiles, metrics and benchmarks alike.

To add a status, add it to `Status` and `MOVES`, and give `Life` a method that moves there.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

from perfsift.core.causes import Cause


class Status(StrEnum):
    """The values are stored, and are the `status` of the JSON outputs."""

    OPEN = "open"
    WARNING = "warning"  # a release's check or an online scan saw it, and no regular scan has judged it yet
    WITHDRAWN = "withdrawn"  # a warning that the regular scan did not confirm
    RECOVERED = "recovered"  # its series is back at the old level
    MERGED = "merged"  # a metric's, which another regression came to explain
    # The verdicts of triage. They are laid over the stored status, which scans go on moving.
    FIXED = "fixed"
    EXPECTED = "expected"
    FALSE = "false"
    DUPLICATE = "duplicate"

    @property
    def needs_attention(self) -> bool:
        return self in (Status.OPEN, Status.WARNING)

    @property
    def is_unconfirmed(self) -> bool:
        return self in (Status.WARNING, Status.WITHDRAWN)


VERDICTS = (Status.FIXED, Status.EXPECTED, Status.FALSE, Status.DUPLICATE)

# Where scans can move each status. A verdict can follow any status.
MOVES: dict[Status, set[Status]] = {
    Status.OPEN: {Status.WARNING, Status.RECOVERED, Status.MERGED},
    Status.WARNING: {Status.OPEN, Status.WITHDRAWN, Status.RECOVERED},
    Status.WITHDRAWN: {Status.OPEN},
    Status.RECOVERED: {Status.MERGED},
}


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
class Life:
    """What has become of a regression since it was reported. Each move returns the life after it."""

    reported: int
    status: Status = Status.OPEN
    recovered: int | None = None
    fix: Cause | None = None  # the change that it recovered with
    merged_into: str | None = None  # the id of the regression that explains it
    baseline: Baseline | None = None
    left: float = 1  # the part of its rise that remains while it is open. Its `after` has only that part
    eased: tuple[int, ...] = ()  # the times at which `left` changed

    def warn(self) -> Self:
        """A release's check or an online scan found it, from too few samples to be sure."""
        return self._move(Status.WARNING)

    def confirm(self) -> Self:
        """A regular scan found what a warning announced."""
        return self._move(Status.OPEN)

    def withdraw(self) -> Self:
        """A regular scan judged a warning's time, and found nothing."""
        return self._move(Status.WITHDRAWN)

    def recover(self, time: int | None, fix: Cause | None = None) -> Self:
        return replace(self._move(Status.RECOVERED), recovered=time, fix=fix)

    def merge(self, leader: str) -> Self:
        return replace(self._move(Status.MERGED), merged_into=leader)

    def close(self, verdict: Status) -> Self:
        """Somebody gave one of the `VERDICTS`."""
        return self._move(verdict)

    def _move(self, status: Status) -> Self:
        if status not in (self.status, *MOVES.get(self.status, ()), *VERDICTS):
            raise ValueError(f"a regression that is {self.status} cannot become {status}")
        return replace(self, status=status)
