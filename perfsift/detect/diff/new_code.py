"""Recognises renames, extractions, inlinings and wrappers by the functions that only one of two profiles has."""

from collections.abc import Iterator

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.frames import call_name
from perfsift.core.model import Mask
from perfsift.detect.diff.baseline import LEAST_SAMPLES, Baseline
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.tuning import TUNING


def counterpart_of(baseline: Baseline, rows: Mask, unexplained: Mask) -> Mask:
    """For stacks that only one side has, return the stack set that they replaced, or that replaced them.

    First choice is a function of the same name that only the other side has, as after a move to another file. Next is
    whichever best cancels the change: a sibling that only the other side has (a rename), or the caller's own time (an
    extraction or inlining). No significance is required. The set is empty if nothing fits.
    """
    sides, contrast = baseline.sides, baseline.contrast
    tree, stacks, change = sides.tree, sides.tree.stacks, contrast.change[rows].sum()
    side, free = int(change > 0), unexplained & ~rows
    if (contrast.before, contrast.after)[1 - side][rows].sum() > TUNING.diff.negligible * abs(change):
        return np.zeros(len(rows), bool)
    is_absent = sides.by_frame(stacks) == 0
    is_new_at = rows[stacks.stack_at] & (is_absent[1 - side] & tree.first_party)[stacks.flat]
    callers = np.unique(stacks.caller_at[is_new_at])
    callers = callers[(callers != NO_CALLER) & ~is_absent[1 - side, callers]]
    names = {call_name(stacks.frames[frame]) for frame in np.unique(stacks.flat[is_new_at])}
    gone = np.flatnonzero(is_absent[side] & tree.first_party)
    namesakes = np.array([frame for frame in gone.tolist() if call_name(stacks.frames[frame]) in names], int)
    siblings = np.intersect1d(gone, stacks.flat[np.isin(stacks.caller_at, callers)])
    choices = [np.isin(tree.owner, namesakes), *map(stacks.containing, siblings.tolist())]
    choices += [np.isin(tree.owner, callers), stacks.containing(np.append(namesakes, siblings))]
    left = [abs(change + contrast.change[choice & free].sum()) for choice in choices]
    best = 0 if (choices[0] & free).any() else int(np.argmin(left))
    taken: Mask = choices[best] & free
    is_enough = (
        best == 0 or left[best] < abs(change) / 2 or (best != len(choices) - 2 and left[best] < abs(change) * 0.8)
    )
    return taken & is_enough


def moved_functions(sides: TwoSides) -> Iterator[tuple[int, int, Mask]]:
    """Yield the old frame, the new frame and the stacks of each function that was matched under another name."""
    tree = sides.tree
    if tree.origin:
        successor, samples = tree.origin.successor, sides.by_frame(tree.sampled)[0]
        for old in np.flatnonzero((successor != np.arange(len(successor))) & (samples >= LEAST_SAMPLES)).tolist():
            yield old, int(successor[old]), tree.containing(successor[old])


def changed_callers(sides: TwoSides) -> Iterator[tuple[int, int, Mask]]:
    """Yield the old caller, the new caller and a stack set, for work that is now called from another function.

    One of the two exists on only one side, as a new wrapper or a renamed caller does. The stacks are those through it.
    """
    tree, stacks = sides.tree, sides.tree.stacks
    seen, kept = sides.by_frame(stacks), sides.by_frame(tree.canonical)
    for side in (1, 0):
        is_rerouted = tree.first_party & (seen[1 - side] == 0) & (seen[side] - kept[side] >= LEAST_SAMPLES)
        for frame in np.flatnonzero(is_rerouted).tolist():
            at = np.flatnonzero(stacks.caller_at == frame)
            callee = np.bincount(stacks.flat[at], sides.counts[side, stacks.stack_at[at]]).argmax()
            at = np.flatnonzero((stacks.flat == callee) & (stacks.caller_at != NO_CALLER))
            calls = np.array(
                [np.bincount(stacks.caller_at[at], counts[stacks.stack_at[at]]) for counts in sides.counts]
            )
            if (instead := calls[1 - side] * (calls[side] == 0)).any():
                other = int(instead.argmax())
                old, new = (other, frame) if side else (frame, other)
                yield old, new, stacks.containing(frame)
