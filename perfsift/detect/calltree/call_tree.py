"""A window's stacks with their counts and traffic: any set of stacks has a series, and any two stretches a contrast."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.findings import Candidate, Growth
from perfsift.core.frames import is_anonymous, is_python, label_of
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.rerouting import without_detours
from perfsift.detect.calltree.traffic import Traffic, proportions
from perfsift.detect.series.shape import Rise
from perfsift.detect.series.windows import Series, Windows
from perfsift.stats.arrays import ratio

_MOST_GROWTH_STACKS = 100
_LEAST_NEAR_BINS = 4
_LEAST_LEFT = 0.05
_SPREADS = np.geomspace(0.003, 0.5, 24)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Each stack's share before and after, and the score test of their ratio: a rise is `excess / information`."""

    before: Floats
    after: Floats
    excess: Floats
    information: Floats
    wobble: float  # the variance of that rise which all stacks with one leaf have in common
    bins: float  # what its precision is proportional to
    near: "Contrast | None" = None  # of the few bins around the change, which tells it from earlier and later ones

    @property
    def change(self) -> Floats:
        return self.after - self.before


@dataclass(frozen=True, eq=False)
class CallTree:
    stacks: StackTable
    counts: sparse.csc_array  # stacks by bins
    traffic: Traffic
    windows: Windows
    in_repository: Mask  # for each frame
    follows_moves: bool

    @cached_property
    def first_party(self) -> Mask:
        """The frames that a developer of this service would open: its own code if that is known, or the nearest."""
        frames = self.stacks.frames
        named = ~np.array([is_anonymous(frame) or label_of(frame) is not None for frame in frames])
        choices = self.in_repository, np.array([is_python(frame) for frame in frames])
        return next((choice & named for choice in choices if choice.any()), named)

    @cached_property
    def owner(self) -> Ints:
        """For each stack, the deepest frame that is ours: libraries work on its behalf. Failing that, the leaf."""
        deepest = self.stacks.deepest(self.first_party[self.stacks.flat])
        return np.where(deepest >= 0, self.stacks.flat[deepest], self.stacks.leaf)

    @cached_property
    def routes(self) -> StackTable:
        """The stacks as hypotheses see them: work that only changed its path has the same one throughout."""
        return without_detours(self.stacks, self._by_stack, self.windows) if self.follows_moves else self.stacks

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = self.counts @ np.ones(self.windows.end)
        return totals

    def containing(self, frames: Ints | int) -> Mask:
        return self.stacks.containing(frames)

    def stacks_of(self, candidate: Candidate) -> Mask:
        frame = self.stacks.number[candidate.subroutine]
        if candidate.callee:
            return self.routes.containing(self.stacks.number[candidate.callee], caller=frame)
        return self.stacks.leaf == frame if candidate.part == "own" else self.routes.containing(frame)

    def series(self, rows: Mask) -> Series:
        """The samples of these stacks, against the traffic of the entry points that they run under."""
        chosen = np.flatnonzero(rows)
        counts, groups = self._by_stack[chosen], self.traffic.groups
        by_group = np.bincount(groups.of_stack[chosen], self.totals[chosen], len(groups.parent))
        return Series(counts.sum(axis=0), proportions(by_group) @ self._traffic_without(chosen, counts), self.windows)

    def whole_without(self, rows: Mask) -> Floats:
        """The whole service's traffic, as the other stacks tell it."""
        chosen, groups = np.flatnonzero(rows), self.traffic.groups
        difference = self._traffic_without(chosen, self._by_stack[chosen]) - self.traffic.direct
        whole: Floats = (
            self.traffic.overall[0]
            + proportions(np.bincount(groups.of_stack, self.totals, len(groups.parent))) @ difference
        )
        return whole

    def _traffic_without(self, chosen: Ints, counts: sparse.csr_array) -> Floats:
        """Stacks that are part of their own baseline would seem to rise less than they do."""
        direct = self.traffic.direct
        cells = self.traffic.votes[chosen], (self.traffic.groups.of_stack[chosen], np.arange(len(chosen)))
        theirs = (sparse.csr_array(cells, shape=(len(direct), len(chosen))) @ counts).toarray()
        left = 1 - ratio(theirs.sum(axis=1), direct.sum(axis=1))[:, None]
        return np.where(left > _LEAST_LEFT, ratio(np.maximum(direct - theirs, 0), left), direct)

    def contrast(self, before: Mask, after: Mask) -> Contrast:
        counts = np.array([self.sums(before), self.sums(after)])
        exposure = np.array([self.traffic.direct @ bins for bins in (before, after)])[:, self.traffic.groups.of_stack]
        total, share = counts.sum(axis=0), ratio(exposure[1], exposure.sum(axis=0))
        information = total * share * (1 - share)
        excess = np.where(information > 0, counts[1] - total * share, 0)
        wobble = _wobble(np.bincount(self.stacks.leaf, excess), np.bincount(self.stacks.leaf, information))
        # Each route wobbles a little on its own, too.
        damping = 1 / (1 + np.bincount(self._route_of, information)[self._route_of] * wobble / 4)
        shares = np.where(information > 0, ratio(counts, exposure), 0)
        return Contrast(
            shares[0],
            shares[1],
            excess * damping,
            information * damping,
            wobble,
            1 / (1 / before.sum() + 1 / after.sum()),
        )

    def contrast_at(self, rise: Rise) -> Contrast:
        few = max(_LEAST_NEAR_BINS, self.windows.lasting // 3)
        near = rise.within(few, few)
        return replace(self.contrast(rise.before, rise.after), near=self.contrast(near.before, near.after))

    def growth(self, rows: Mask, contrast: Contrast, scale: float = 1.0) -> tuple[Growth, ...]:
        """The stacks among `rows` that changed most, the most grown first."""
        chosen = np.flatnonzero(rows & (contrast.change != 0))
        chosen = chosen[np.argsort(-np.abs(contrast.change[chosen]), kind="stable")[:_MOST_GROWTH_STACKS]]
        return tuple(
            Growth(self.stacks[row], scale * float(contrast.before[row]), scale * float(contrast.after[row]))
            for row in chosen[np.argsort(-contrast.change[chosen], kind="stable")]
        )

    def sums(self, bins: Mask) -> Floats:
        """Each stack's samples in these bins. Only the columns from the first to the last are visited."""
        first, last = np.flatnonzero(bins)[[0, -1]]
        by_bin, edges = self.counts, self.counts.indptr[first : last + 2]
        cells = slice(edges[0], edges[-1])
        columns = sparse.csc_array(
            (by_bin.data[cells], by_bin.indices[cells], edges - edges[0]), (len(self.stacks), len(edges) - 1)
        )
        sums: Floats = columns @ bins[first : last + 1].astype(float)
        return sums

    @cached_property
    def _route_of(self) -> Ints:
        return np.unique(self.routes.fingerprints(), return_inverse=True)[1]

    @cached_property
    def _by_stack(self) -> sparse.csr_array:
        return self.counts.tocsr()


def _wobble(excess: Floats, information: Floats) -> float:
    """The least variance at which the median of the busiest functions has moved no more than chance would have it."""
    busiest = np.argsort(-information)[: max(8, np.count_nonzero(information) // 10)]
    excess, information = excess[busiest], information[busiest]
    squares = ratio(excess**2, information * (1 + _SPREADS[:, None] ** 2 * information))
    return float(_SPREADS[min(int(np.sum(np.median(squares, axis=1) > 0.455)), len(_SPREADS) - 1)] ** 2)
