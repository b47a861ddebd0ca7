"""The records of a release's check. Shares are of the control's cost, at the release's mix of requests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from perfsift.core.causes import Cause, GrownLine, Listed
from perfsift.core.costs import Cost
from perfsift.core.findings import Growth, Part, Trace
from perfsift.core.measure import ProfileType
from perfsift.core.waits import IN_TURN

ReleaseVerdict = Literal["slower", "fine", "undecided"]

_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class ReleaseDifference:
    """One significant change. Of the kind `traffic`, it got either dearer or busier, and no count says which."""

    kind: Literal["slower", "faster", "moved", "traffic"]
    subroutine: str
    before: float
    after: float
    error: float
    part: Part = "inclusive"
    callee: str | None = None
    moved: float = 0
    moved_from: tuple[str, ...] = ()
    inclusive: float = 0  # the subroutine's share before, with all that it calls
    cost: Cost | None = None  # as it would be at full roll-out
    causes: tuple[Cause, ...] = ()
    growth: tuple[Growth, ...] = ()
    lines: tuple[GrownLine, ...] = ()
    trace: Trace = field(default_factory=Trace)
    notes: tuple[str, ...] = ()
    unit: str = ""  # of waiting or bytes, such as "ms/request"
    scale: float = 1  # how much of that a share of 1 is
    regression: str | None = None  # the id under which it is reported

    @property
    def size(self) -> float:
        return self.after - self.before

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of its size."""
        return max(self.size - _NINETY_FIVE * self.error, -self.before), self.size + _NINETY_FIVE * self.error


@dataclass(frozen=True)
class Served:
    """What one revision did for an endpoint, or for all. Times are seconds."""

    requests: int
    per_request: float | None = None  # its cost
    latency: float | None = None  # the median
    error_rate: float | None = None


@dataclass(frozen=True)
class EndpointChange:
    endpoint: str
    before: Served
    after: Served


@dataclass(frozen=True, kw_only=True)
class ReleaseCheck:
    """A revision against its control, as of one time."""

    service: str
    revision: str
    started: int
    as_of: int
    type: ProfileType = "cpu"
    control: str = ""  # empty for the first revision that was seen
    verdict: ReleaseVerdict = "undecided"
    reason: str = ""  # why it is undecided
    differences: tuple[ReleaseDifference, ...] = ()
    samples: tuple[int, int] = (0, 0)  # of the control and of the release
    share: float = 1  # of the work that it does now: less than 1 for a canary
    warm_up: int = 0  # the seconds that were left out
    smallest: float | None = None  # the rise that would have been called slower in a typical function
    smallest_in_heaviest: float | None = None
    ruled_out: float | None = None  # no function or endpoint rose by more
    even: float | None = None  # the factor by which the unchanged code's cost per request moved
    per_request: tuple[float, float] | None = None  # the control's and the release's, at one mix of requests
    endpoints: tuple[EndpointChange, ...] = ()
    commits: tuple[Listed, ...] = ()
    ended: int | None = None  # when it stopped running
    is_rolled_back: bool = False  # what took its place is older

    @property
    def slower(self) -> Sequence[ReleaseDifference]:
        return [difference for difference in self.differences if difference.kind == "slower"]

    @property
    def has_calls_in_turn(self) -> bool:
        """Whether calls were made sequential. That explains a rise of their caller's CPU time, so it comes first."""
        return any(IN_TURN in difference.notes for difference in self.slower)

    @property
    def is_canary(self) -> bool:
        return self.share < 1
