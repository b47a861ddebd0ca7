"""The possible explanations of a rise, each a stack set that grew by one factor, with their scores and priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER
from perfsift.core.causes import Onset, Touch
from perfsift.core.findings import Part
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio


class Kind(IntEnum):
    """What a hypothesis says has changed."""

    LEAF = 0  # a library's or a native function's own code costs more, for every caller
    OWN = 1  # a first-party function's own code costs more, with the libraries that it calls
    INCLUSIVE = 2  # a function does more of everything
    CALLEES = 3  # a function calls all of its callees more, as in a new loop
    CALL = 4  # a function calls another more


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Every hypothesis about a call tree. A hypothesis is known by its index into these arrays."""

    tree: CallTree
    sets: sparse.csr_array  # hypotheses by stacks
    kind: Ints
    frame: Ints  # of a call, the caller
    callee: Ints  # of a call; otherwise the same as `frame`

    @classmethod
    def of(cls, tree: CallTree) -> Self:
        """List a hypothesis of each `Kind` for each function and call that has such stacks.

        A subtree that is nearly all of its entry point is left out, as its growth cannot be told from traffic.
        """
        stacks, size = tree.canonical, len(tree.stacks.frames)
        every, frames = np.arange(len(stacks)), np.arange(size)
        inner = np.flatnonzero(stacks.caller_at != NO_CALLER)
        callees, callers, call_at = stacks.calls(inner)
        foreign = ~tree.first_party[stacks.leaf]
        owned = tree.first_party[tree.owner]
        has_several_callees = np.bincount(callers, minlength=size) > 1
        above = (has_several_callees & tree.first_party)[stacks.flat] & (stacks.flat != tree.owner[stacks.stack_at])
        members = [  # the hypothesis and the stack of each membership, in the order of `Kind`
            (stacks.leaf[foreign], every[foreign]),
            (size + tree.owner[owned], every[owned]),
            (2 * size + stacks.flat, stacks.stack_at),
            (3 * size + stacks.flat[above], stacks.stack_at[above]),
            (4 * size + call_at, stacks.stack_at[inner]),
        ]
        rows, columns = map(np.concatenate, zip(*members, strict=True))
        sets = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(4 * size + len(callees), len(stacks)))
        sets.data[:] = 1  # recursion put some stacks in twice
        is_subtree = np.arange(sets.shape[0]) >= 2 * size
        kept = np.flatnonzero((np.diff(sets.indptr) > 0) & ~(is_subtree & covers_entry_point(tree, sets)))
        frame, callee = (np.concatenate([*[frames] * 4, last])[kept] for last in (callers, callees))
        return cls(tree, sets[kept], np.minimum(kept // size, Kind.CALL), frame, callee)

    def find(self, subroutine: str, part: Part, callee: str | None) -> int | None:
        """Return the hypothesis that this part of this subroutine grew, or None if the tree has no such stacks."""
        kinds = {"own": [Kind.LEAF, Kind.OWN], "inclusive": [Kind.INCLUSIVE], "call": [Kind.CALL]}
        same = (self.frame == self.tree.frame_of(subroutine)) & (
            self.callee == self.tree.frame_of(callee or subroutine)
        )
        return next(iter(np.flatnonzero(same & np.isin(self.kind, kinds[part])).tolist()), None)

    def nearest(self, rows: Mask) -> int:
        """Return the hypothesis whose stacks differ from `rows` by the fewest samples."""
        return int(self.sum(np.where(rows, self.tree.totals, -self.tree.totals)).argmax())

    def stacks(self, *hypotheses: int) -> Mask:
        """Return the union of the stack sets of these hypotheses."""
        rows = np.zeros(self.sets.shape[1], bool)
        rows[self.sets[np.array(hypotheses, int)].indices] = True
        return rows

    def sum(self, values: Floats | Mask) -> Floats:
        """Return for each hypothesis the sum over its stacks of a value that is given per stack."""
        sums: Floats = self.sets @ values.astype(float)
        return sums

    def scores(self, contrast: Contrast, unexplained: Mask, among: Mask) -> Floats:
        """Return the z-score of the change under each hypothesis in the mask `among`, and 0 for the others.

        Only the `unexplained` stacks count. If the bins nearest to the change show clearly less than they should, the
        set changed at another time, and gets the score of those bins instead.
        """
        sets, scores = self.sets[np.flatnonzero(among)], np.zeros(len(among))
        wide = self._scores(sets, contrast, unexplained)
        if contrast.near:  # what does not show around the change happened at another time
            near = self._scores(sets, contrast.near, unexplained)
            expected = np.abs(wide) * np.sqrt(contrast.near.bins / contrast.bins)
            wide = np.where(np.sign(wide) * near > expected / 2 - TUNING.blame.near_slack, wide, near)
        scores[among] = wide
        return scores

    def _scores(self, sets: sparse.csr_array, contrast: Contrast, unexplained: Mask) -> Floats:
        """Return the z-score of each row of `sets`, by a score test with a random effect for each leaf function.

        This is generalised least squares. Stacks with one leaf share their overdispersion, so the other callers of a
        function serve as the control group for one call to it.
        """
        leaf, excess, information = (
            self.tree.stacks.leaf,
            contrast.excess * unexplained,
            contrast.information * unexplained,
        )
        shrink = contrast.overdispersion / (1 + contrast.overdispersion * np.bincount(leaf, information))
        residual = sets @ (excess - information * (shrink * np.bincount(leaf, excess))[leaf])
        by_leaf = sets @ indicator(leaf, weights=information).T
        return ratio(residual, np.sqrt(np.maximum(sets @ information - by_leaf.power(2) @ shrink, 0)))

    def narrow(self, hypothesis: int, contrast: Contrast, unexplained: Mask) -> tuple[int, Mask]:
        """Return a hypothesis and its unexplained stacks, narrowed to one function below it if that has the change.

        Shared code may get slower for the input of only one caller, which is no rise of all that the caller does. So if
        one owner has most of the change, and its stacks alone fit clearly better, the result is that function's
        own-time hypothesis, with only its stacks under this caller.
        """
        owner, rows = self.tree.owner, self.stacks(hypothesis) & unexplained
        if self.kind[hypothesis] <= Kind.OWN:
            return hypothesis, rows
        changes = np.bincount(owner[rows], contrast.change[rows]) * np.sign(contrast.change[rows].sum())
        own = self.find(self.tree.stacks.frames[int(changes.argmax())], "own", None)
        if own is None or changes.max() < TUNING.blame.most * changes.sum():
            return hypothesis, rows
        rest = rows & (owner != changes.argmax())
        whole, part = (
            self._scores(self.sets[[hypothesis]], contrast, included)[0]
            for included in (unexplained, unexplained & ~rest)
        )
        return (own, rows & ~rest) if fits_better(part**2, whole**2) else (hypothesis, rows)

    def calls_added(self, touch: Touch) -> list[int]:
        """Return the `CALL` hypotheses from an edited function to the callees that the edit names more often."""
        stacks = self.tree.stacks
        calls = np.flatnonzero((self.frame == stacks.number[touch.frame]) & (self.kind == Kind.CALL))
        return [call for call in calls.tolist() if touch.calls(stacks.frames[self.callee[call]])]

    def prior(self, touches: Sequence[Touch], onset: Onset) -> Floats:
        """Return each hypothesis' prior log odds.

        They depend on its kind, are lower for library code, and are higher if a change that was released at the `onset`
        edited the function or added the call.
        """
        stacks = self.tree.stacks
        edited, call_added = np.zeros(len(stacks.frames)), np.zeros(len(self.kind))
        for touch, timing in edits_at_onset(touches, onset):
            frame = stacks.number[touch.frame]
            edited[frame] = max(edited[frame], timing)
            calls = self.calls_added(touch)
            call_added[calls] = np.maximum(call_added[calls], timing)
        odds = np.maximum(
            edited[self.frame] * np.expm1(np.array(TUNING.blame.if_edited)[self.kind]),
            call_added * np.expm1(TUNING.blame.if_call_added),
        )
        prior: Floats = (
            np.array(TUNING.blame.prior)[self.kind]
            + np.log1p(odds)
            + TUNING.blame.if_not_ours * ~self.tree.first_party[self.frame]
        )
        return prior


def most_probable(fit: Floats, prior: Floats) -> int:
    """Return the index of the hypothesis with the highest posterior odds, among those with a positive `fit`.

    `fit` is the squared z-score, which is twice the log likelihood ratio. Very large ones are tempered, all by one
    factor, so that the `prior` log odds still have a say.
    """
    return int(np.argmax(np.where(fit > 0, fit / 2 / max(1, fit.max() / TUNING.blame.clear_fit) + prior, -np.inf)))


def fits_better(fit: float, simpler: float) -> bool:
    """Return whether a squared z-score beats that of a simpler explanation by 5% plus a fixed penalty."""
    return fit > 1.05 * simpler + TUNING.blame.extra_freedom


def covers_entry_point(tree: CallTree, sets: sparse.csr_array) -> Mask:
    """Return for each row of `sets` whether it has nearly all samples of the entry points that it runs under.

    Their traffic is then estimated from the set itself, so it cannot be seen to rise against it.
    """
    group = tree.traffic.groups.of_stack
    by_group = sets @ indicator(group, weights=tree.totals).T
    part = by_group.power(2) @ ratio(1, np.bincount(group, tree.totals))
    whole: Mask = part > TUNING.blame.whole * by_group.sum(axis=1)
    return whole


def edits_at_onset(touches: Sequence[Touch], onset: Onset, least: float = 0.05) -> list[tuple[Touch, float]]:
    """Return the edits whose release time fits the start of a rise, each with that fit from `least` to 1."""
    return [(touch, fit) for touch in touches if (fit := onset.fit(touch.change)) >= least]
