"""The records of what a comparison of two profiles finds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

DifferenceKind = Literal["slower", "faster", "moved", "traffic"]

_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class Difference:
    """One significant change between two profiles, in shares of the CPU.

    Where cost moved, `before` and `after` are the sums over the functions that lost it and the one that gained it.
    """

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
        """Return the key that sorts a report: slower first, and within a kind the largest first."""
        size = self.moved if self.kind == "moved" else abs(self.size)
        return get_args(DifferenceKind).index(self.kind), -size, self.subroutine

    def at_least(self, threshold: float) -> Self | None:
        """Return the difference if it reaches the threshold, and otherwise None.

        Where the net change is under the threshold but the moved cost is not, it is returned as a move.
        """
        if self.kind != "moved" and abs(self.size) >= threshold:
            return self
        return replace(self, kind="moved") if self.moved and self.moved >= threshold else None


@dataclass(frozen=True)
class Outcome:
    """The differences between two profiles, and the figures that say how far to trust them."""

    differences: Sequence[Difference] = ()
    smallest: float = 0  # the rise that would show in a typical subroutine
    smallest_in_heaviest: float = 0
    typical: float = 0  # that subroutine's share
    scale: float = 1  # AFTER's samples for each of BEFORE's, in what is taken to be unchanged
    spread: float = 0  # the standard deviation of the subroutines' log ratios, beyond Poisson noise
    unevenness: float = 0  # a z-score for how much the ratios of the unlisted subroutines differ
    lagging: float = 0  # the CPU share of those that fell behind `scale`, if they are too many for chance
    least_scale: float = 1  # the `scale` of the entry point that gained least
    small: Sequence[Difference] = ()  # those under the threshold
    problem: str = ""  # why it could not tell whether anything is slower, and then what to do
