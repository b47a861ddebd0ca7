"""A window's stacks with their counts and traffic: any set of stacks has a series, and any two stretches a contrast."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from perfsift.calls import StackTable
from perfsift.detect.series import Series, Windows, ratio
from perfsift.detect.traffic import Traffic
from perfsift.findings import Candidate, Growth
from perfsift.frames import is_anonymous, is_python
from perfsift.model import Floats, Ints, Mask

_MOST_GROWTH_STACKS = 100
_SPREADS = np.geomspace(0.003, 0.5, 24)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Each stack's share before and after, and the score test of their ratio: a rise is `excess / information`."""

    before: Floats
    after: Floats
    excess: Floats
    information: Floats
    wobble: float  # the variance of that rise which all stacks with one leaf have in common

    @property
    def change(self) -> Floats:
        return self.after - self.before


@dataclass(frozen=True, eq=False)
class CallTree:
    stacks: StackTable
    counts: sparse.csr_array  # stacks by bins
    traffic: Traffic
    windows: Windows
    in_repository: Mask  # for each frame

    @cached_property
    def ours(self) -> Mask:
        """The frames that a developer of this service would open: its own code if that is known, or the nearest."""
        frames = self.stacks.frames
        named = ~np.array([is_anonymous(frame) for frame in frames])
        choices = self.in_repository, np.array([is_python(frame) for frame in frames])
        return next((choice & named for choice in choices if choice.any()), named)

    @cached_property
    def owner(self) -> Ints:
        """For each stack, the deepest frame that is ours: libraries work on its behalf. Failing that, the leaf."""
        deepest = self.stacks.deepest(self.ours[self.stacks.flat])
        return np.where(deepest >= 0, self.stacks.flat[deepest], self.stacks.leaf)

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = self.counts.sum(axis=1)
        return totals

    def containing(self, frames: Ints | int, caller: int | None = None) -> Mask:
        wanted = np.isin(self.stacks.flat, frames)
        if caller is not None:
            wanted &= self.stacks.caller_at == caller
        return np.bincount(self.stacks.stack_at[wanted], minlength=len(self.stacks)) > 0

    def stacks_of(self, candidate: Candidate) -> Mask:
        frame = self.stacks.number[candidate.subroutine]
        if candidate.callee:
            return self.containing(self.stacks.number[candidate.callee], caller=frame)
        return self.stacks.leaf == frame if candidate.part == "own" else self.containing(frame)

    def series(self, rows: Mask) -> Series:
        """The samples of these stacks, against the traffic of the entry points that they run under."""
        groups = self.traffic.groups
        by_group = np.bincount(groups.of_stack[rows], self.totals[rows], len(groups.parent))
        return Series(self.counts[np.flatnonzero(rows)].sum(axis=0), self.traffic.exposure(by_group), self.windows)

    def contrast(self, before: Mask, after: Mask) -> Contrast:
        stretches = np.column_stack([before, after]).astype(float)
        used = np.flatnonzero(before | after)
        counts = (self._by_bin[:, used[0] : used[-1] + 1] @ stretches[used[0] : used[-1] + 1]).T
        exposure = (self.traffic.direct @ stretches)[self.traffic.groups.of_stack].T
        total, share = counts.sum(axis=0), ratio(exposure[1], exposure.sum(axis=0))
        information = total * share * (1 - share)
        excess = np.where(information > 0, counts[1] - total * share, 0)
        wobble = _wobble(np.bincount(self.stacks.leaf, excess), np.bincount(self.stacks.leaf, information))
        damping = 1 / (1 + information * wobble / 4)  # each stack wobbles a little on its own, too
        shares = np.where(information > 0, ratio(counts, exposure), 0)
        return Contrast(shares[0], shares[1], excess * damping, information * damping, wobble)

    def growth(self, rows: Mask, contrast: Contrast, scale: float = 1.0) -> tuple[Growth, ...]:
        """The stacks among `rows` that changed most, the most grown first."""
        chosen = np.flatnonzero(rows & (contrast.change != 0))
        chosen = chosen[np.argsort(-np.abs(contrast.change[chosen]), kind="stable")[:_MOST_GROWTH_STACKS]]
        return tuple(
            Growth(self.stacks[row], scale * float(contrast.before[row]), scale * float(contrast.after[row]))
            for row in chosen[np.argsort(-contrast.change[chosen], kind="stable")]
        )

    @cached_property
    def _by_bin(self) -> sparse.csc_array:
        return self.counts.tocsc()


def _wobble(excess: Floats, information: Floats) -> float:
    """The least variance at which the median of the busiest functions has moved no more than chance would have it."""
    busiest = np.argsort(-information)[: max(8, np.count_nonzero(information) // 10)]
    excess, information = excess[busiest], information[busiest]
    squares = ratio(excess**2, information * (1 + _SPREADS[:, None] ** 2 * information))
    return float(_SPREADS[min(int(np.sum(np.median(squares, axis=1) > 0.455)), len(_SPREADS) - 1)] ** 2)
