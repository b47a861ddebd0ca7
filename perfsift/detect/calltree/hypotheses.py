"""The explanations that a rise can have, each a set of stacks that all grew by one factor, and how well they fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER
from perfsift.core.findings import Onset, Part, Touch
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.call_tree import CallTree, Contrast
from perfsift.stats.arrays import ratio


class Kind(IntEnum):
    LEAF = 0  # a library's or a native function's own code costs more, for every caller
    OWN = 1  # our function's own code costs more, with the libraries that it calls
    INCLUSIVE = 2  # a function does more of everything
    CALLEES = 3  # a function calls all of its callees more, as in a new loop
    CALL = 4  # a function calls another more


# Log odds. They settle only what the samples leave open, as when a function with one caller and no callees rises.
_PRIOR = np.array([-0.5, 0.0, -1.5, -2.5, -2.0])
_IF_EDITED = np.array([4.0, 4.0, 4.0, 2.4, 1.9])
_IF_CALL_ADDED = 5.5
_IF_NOT_OURS = -1.0

_NEAR_SLACK = 1.5  # a few bins are noisy, so they only overrule a clear disagreement
_WHOLE = 0.9
_MOST = 0.8
_EXTRA_FREEDOM = 12  # in chi-squared units


@dataclass(frozen=True, eq=False)
class Hypotheses:
    tree: CallTree
    sets: sparse.csr_array  # hypotheses by stacks
    kind: Ints
    frame: Ints  # of a call, the caller
    callee: Ints  # of a call; otherwise the same as `frame`

    @classmethod
    def of(cls, tree: CallTree) -> Self:
        stacks, size = tree.routes, len(tree.stacks.frames)
        every, frames = np.arange(len(stacks)), np.arange(size)
        inner = np.flatnonzero(stacks.caller_at != NO_CALLER)
        callees, callers, call_at = stacks.calls(inner)
        foreign = ~tree.first_party[stacks.leaf]
        owned = tree.first_party[tree.owner]
        has_several_callees = np.bincount(callers, minlength=size) > 1
        above = (has_several_callees & tree.first_party)[stacks.flat] & (stacks.flat != tree.owner[stacks.stack_at])
        members = [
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
        kept = np.flatnonzero((np.diff(sets.indptr) > 0) & ~(is_subtree & is_whole(tree, sets)))
        frame, callee = (np.concatenate([*[frames] * 4, last])[kept] for last in (callers, callees))
        return cls(tree, sets[kept], np.minimum(kept // size, Kind.CALL), frame, callee)

    def find(self, subroutine: str, part: Part, callee: str | None) -> int | None:
        """The hypothesis that a finding stands for, if any of its stacks has samples here."""
        number, kinds = (
            self.tree.stacks.number,
            {"own": [Kind.LEAF, Kind.OWN], "inclusive": [Kind.INCLUSIVE], "call": [Kind.CALL]},
        )
        same = (self.frame == number.get(subroutine, -1)) & (self.callee == number.get(callee or subroutine, -1))
        return next(iter(np.flatnonzero(same & np.isin(self.kind, kinds[part])).tolist()), None)

    def stacks(self, *hypotheses: int) -> Mask:
        rows = np.zeros(self.sets.shape[1], bool)
        for one in hypotheses:
            rows[self.sets.indices[self.sets.indptr[one] : self.sets.indptr[one + 1]]] = True
        return rows

    def sum(self, values: Floats | Mask) -> Floats:
        sums: Floats = self.sets @ values.astype(float)
        return sums

    def scores(self, contrast: Contrast, alive: Mask, among: Mask) -> Floats:
        """The standard scores of the hypotheses `among`, on the stacks that are `alive`; 0 for the others."""
        sets, scores = self.sets[np.flatnonzero(among)], np.zeros(len(among))
        wide = self._scores(sets, contrast, alive)
        if contrast.near:  # what does not show around the change happened at another time
            near = self._scores(sets, contrast.near, alive)
            expected = np.abs(wide) * np.sqrt(contrast.near.bins / contrast.bins)
            wide = np.where(np.sign(wide) * near > expected / 2 - _NEAR_SLACK, wide, near)
        scores[among] = wide
        return scores

    def _scores(self, sets: sparse.csr_array, contrast: Contrast, alive: Mask) -> Floats:
        """Generalised least squares: stacks with one leaf wobble together, so other callers are a call's control."""
        leaf, excess, information = self.tree.stacks.leaf, contrast.excess * alive, contrast.information * alive
        shrink = contrast.wobble / (1 + contrast.wobble * np.bincount(leaf, information))
        surprise = sets @ (excess - information * (shrink * np.bincount(leaf, excess))[leaf])
        by_leaf = sets @ sparse.csr_array((information, leaf, np.arange(len(leaf) + 1)))
        return ratio(surprise, np.sqrt(np.maximum(sets @ information - by_leaf.power(2) @ shrink, 0)))

    def narrowed(self, hypothesis: int, contrast: Contrast, alive: Mask) -> tuple[int, Mask]:
        """It and its stacks; or, where one function below it has all of the change, that function's part of them.

        Shared code may get slower for the input of only one caller, which is no rise of all that the caller does.
        """
        owner, rows = self.tree.owner, self.stacks(hypothesis) & alive
        if self.kind[hypothesis] <= Kind.OWN:
            return hypothesis, rows
        changes = np.bincount(owner[rows], contrast.change[rows]) * np.sign(contrast.change[rows].sum())
        own = self.find(self.tree.stacks.frames[int(changes.argmax())], "own", None)
        if own is None or changes.max() < _MOST * changes.sum():
            return hypothesis, rows
        rest = rows & (owner != changes.argmax())
        whole, part = (self._scores(self.sets[[hypothesis]], contrast, some)[0] for some in (alive, alive & ~rest))
        return (own, rows & ~rest) if fits_better(part**2, whole**2) else (hypothesis, rows)

    def calls_added(self, touch: Touch) -> list[int]:
        """The hypotheses about calls that an edit's new lines make."""
        stacks = self.tree.stacks
        calls = np.flatnonzero((self.frame == stacks.number[touch.frame]) & (self.kind == Kind.CALL))
        return [call for call in calls.tolist() if touch.calls(stacks.frames[self.callee[call]])]

    def prior(self, touches: Sequence[Touch], onset: Onset) -> Floats:
        """Log odds before the samples are seen. A function edited just then is the likelier to have changed."""
        stacks = self.tree.stacks
        edited, call_added = np.zeros(len(stacks.frames)), np.zeros(len(self.kind))
        for touch, fit in edits_at_onset(touches, onset):
            frame = stacks.number[touch.frame]
            edited[frame] = max(edited[frame], fit)
            calls = self.calls_added(touch)
            call_added[calls] = np.maximum(call_added[calls], fit)
        odds = np.maximum(edited[self.frame] * np.expm1(_IF_EDITED[self.kind]), call_added * np.expm1(_IF_CALL_ADDED))
        prior: Floats = _PRIOR[self.kind] + np.log1p(odds) + _IF_NOT_OURS * ~self.tree.first_party[self.frame]
        return prior


def fits_better(gain: float, simpler: float) -> bool:
    """Whether a squared score beats that of a simpler explanation by more than chance and the model's faults."""
    return gain > 1.05 * simpler + _EXTRA_FREEDOM


def is_whole(tree: CallTree, sets: sparse.csr_array) -> Mask:
    """Whether a set is nearly all that runs under its entry points. It is then its own baseline, and cannot rise."""
    group = tree.traffic.groups.of_stack
    by_group = sets @ sparse.csr_array((tree.totals, group, np.arange(len(group) + 1)))
    part = by_group.power(2) @ ratio(1, np.bincount(group, tree.totals))
    whole: Mask = part > _WHOLE * by_group.sum(axis=1)
    return whole


def edits_at_onset(touches: Sequence[Touch], onset: Onset, least: float = 0.05) -> list[tuple[Touch, float]]:
    """The edits whose time agrees with the onset, each with how well."""
    return [(touch, fit) for touch in touches if (fit := onset.fit(touch.change)) >= least]
