"""The records of what a comparison of two profiles finds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

DifferenceKind = Literal["slower", "faster", "moved", "traffic"]

_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class Difference:
    """Where cost moved, `before` and `after` are of the givers and the taker together."""

    kind: DifferenceKind
    subroutine: str
    before: float
    after: float
    error: float
    part: Literal["inclusive", "own", "call"] = "own"
    callee: str | None = None
    moved: float = 0
    moved_from: tuple[str, ...] = ()

    @property
    def size(self) -> float:
        return self.after - self.before

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of its size."""
        return max(self.size - _NINETY_FIVE * self.error, -self.before), self.size + _NINETY_FIVE * self.error

    def rank(self) -> tuple[int, float, str]:
        size = self.moved if self.kind == "moved" else abs(self.size)
        return get_args(DifferenceKind).index(self.kind), -size, self.subroutine

    def at_least(self, threshold: float) -> Self | None:
        """What is left of it at this threshold: a large move with a small addition is a move."""
        if self.kind != "moved" and abs(self.size) >= threshold:
            return self
        return replace(self, kind="moved") if self.moved and self.moved >= threshold else None


@dataclass(frozen=True)
class Outcome:
    differences: Sequence[Difference] = ()
    smallest: float = 0  # the rise that would show in a typical subroutine
    smallest_in_heaviest: float = 0
    typical: float = 0  # that subroutine's share
    scale: float = 1  # AFTER's samples for each of BEFORE's, in what is taken to be unchanged
    spread: float = 0  # how far the subroutines' factors stray from it, beyond the noise of counts
    unevenness: float = 0  # the standard score of how much the subroutines that are not listed disagree
    lagging: float = 0  # the share of those that fell behind, if they are more than chance would have
    least_scale: float = 1  # the `scale` of the entry point that gained least
    small: Sequence[Difference] = ()  # those under the threshold
    problem: str = ""  # why it could not tell whether anything is slower, and then what to do
