"""The records of a scan's run: what it saw, and what it rejected."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from perfsift.core.findings import Candidate, Stage


@dataclass(frozen=True)
class Rejection:
    scan: str
    as_of: int
    candidate: Candidate

    @property
    def type(self) -> str:
        """The type of profile that it was seen in. Its verdict names any other than `cpu`."""
        verdict = self.candidate.rejection
        return str(verdict.evidence.get("type", "cpu")) if verdict else "cpu"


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
    types: tuple[str, ...] = ("cpu",)  # of the profiles that there were to read

    @property
    def reported(self) -> int:
        return self.candidates - sum(self.removed.values())
