"""Moves that the shape of two profiles gives away: code that only one side has, beside code that made room for it."""

from collections.abc import Iterator

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.frames import call_name
from perfsift.core.model import Mask
from perfsift.detect.diff.baseline import LEAST_SAMPLES, Baseline
from perfsift.detect.diff.two_sides import TwoSides

_NEGLIGIBLE = 0.05


def counterpart(baseline: Baseline, rows: Mask, alive: Mask) -> Mask:
    """For stacks that only one side has, the stacks that changed the other way, however noisy they are.

    They are those of a namesake or a sibling that only the other side has, as after a rename or a move; or else the
    caller's own, as after an extraction or an inlining.
    """
    sides, contrast = baseline.sides, baseline.contrast
    tree, stacks, change = sides.tree, sides.tree.stacks, contrast.change[rows].sum()
    side, free = int(change > 0), alive & ~rows
    if (contrast.before, contrast.after)[1 - side][rows].sum() > _NEGLIGIBLE * abs(change):
        return np.zeros(len(rows), bool)
    is_absent = sides.by_frame(stacks) == 0
    theirs = rows[stacks.stack_at] & (is_absent[1 - side] & tree.first_party)[stacks.flat]
    callers = np.unique(stacks.caller_at[theirs])
    callers = callers[(callers != NO_CALLER) & ~is_absent[1 - side, callers]]
    names = {call_name(stacks.frames[frame]) for frame in np.unique(stacks.flat[theirs])}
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


def rerouted(sides: TwoSides) -> Iterator[tuple[int, int, Mask]]:
    """The subroutines that came or went above work that stayed: its caller before and after, and its stacks after."""
    tree, stacks = sides.tree, sides.tree.stacks
    seen, kept = sides.by_frame(stacks), sides.by_frame(tree.routes)
    for side in (1, 0):
        is_detour = tree.first_party & (seen[1 - side] == 0) & (seen[side] - kept[side] >= LEAST_SAMPLES)
        for frame in np.flatnonzero(is_detour).tolist():
            at = np.flatnonzero(stacks.caller_at == frame)
            callee = np.bincount(stacks.flat[at], sides.counts[side, stacks.stack_at[at]]).argmax()
            at = np.flatnonzero((stacks.flat == callee) & (stacks.caller_at != NO_CALLER))
            calls = np.array([np.bincount(stacks.caller_at[at], one[stacks.stack_at[at]]) for one in sides.counts])
            if (instead := calls[1 - side] * (calls[side] == 0)).any():
                other = int(instead.argmax())
                old, new = (other, frame) if side else (frame, other)
                yield old, new, stacks.containing(frame)
