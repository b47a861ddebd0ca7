"""Nets the rises and falls that one edit made, so that no subroutine is listed as both slower and faster.

The search finds them one at a time: a loop that became a library call, say, is a dearer call and cheaper own code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.model import Mask
from perfsift.detect.diff.baseline import Baseline, StratifiedTest
from perfsift.detect.diff.outcome import Difference
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.tuning import TUNING


@dataclass(frozen=True, eq=False)
class Found:
    """A difference, with the stack set that it explains."""

    difference: Difference
    rows: Mask  # the stacks that it accounts for


def net_differences(found: Sequence[Found], baseline: Baseline, unexplained: Mask) -> Iterator[Difference]:
    """Yield the differences, with opposite ones at the same place in the code replaced by their net change.

    `unexplained` is the stack set that none of the differences accounts for.
    """
    yield from (item.difference for item in found if item.difference.kind == "traffic")
    for group in _by_place([item for item in found if item.difference.kind != "traffic"], baseline.sides):
        parts = [item.difference for item in group]
        is_mixed = {"slower", "faster"} <= {part.kind for part in parts}
        if not is_mixed and not any(part.subroutine in part.moved_from for part in parts):
            yield from parts
        elif net := _net(parts, np.logical_or.reduce([item.rows for item in group]), baseline, unexplained):
            yield net


def largest_losers(baseline: Baseline, rows: Mask) -> tuple[str, ...]:
    """Return the functions whose own time fell most within this stack set, the largest loss first."""
    tree = baseline.sides.tree
    losses = np.bincount(tree.owner[rows], -baseline.contrast.change[rows])
    most = np.flatnonzero((losses > 0) & (losses >= TUNING.diff.least_loss * losses.max()))
    return tuple(tree.stacks.frames[frame] for frame in most[np.argsort(-losses[most], kind="stable")].tolist())


def _by_place(found: Sequence[Found], sides: TwoSides) -> list[list[Found]]:
    """Return the differences in groups: the connected components, where two are linked if they share a place."""
    on_both_sides = sides.by_frame(sides.tree.stacks).min(axis=0) > 0
    groups: list[tuple[set[int], list[Found]]] = []
    for item in found:
        places = _places(item, sides, on_both_sides)
        joined = [group for group in groups if group[0] & places]
        groups = [group for group in groups if not group[0] & places]
        members = [member for _, items in joined for member in items]
        groups.append((places.union(*(other_places for other_places, _ in joined)), [*members, item]))
    return [members for _, members in groups]


def _places(found: Found, sides: TwoSides, on_both_sides: Mask) -> set[int]:
    """Return the frames in which the edit behind a difference may be.

    Those are the functions that it names and, for one that only one side has, its main caller.
    """
    stacks, places = sides.tree.stacks, set()
    for frame in (stacks.number[name] for name in (found.difference.subroutine, *found.difference.moved_from)):
        places.add(frame)
        if not on_both_sides[frame]:
            at = np.flatnonzero((stacks.flat == frame) & (stacks.caller_at != NO_CALLER))
            if len(at):
                places.add(int(np.bincount(stacks.caller_at[at], sides.tree.totals[stacks.stack_at[at]]).argmax()))
    return places


def _net(parts: Sequence[Difference], rows: Mask, baseline: Baseline, unexplained: Mask) -> Difference | None:
    """Return one difference for the sum of `parts`, whose stacks are `rows`.

    It is slower or faster if the sum changed significantly, and moved if cost only passed between functions. It is None
    if one function spends the same time in another way.
    """
    tree = baseline.sides.tree
    named = {name for part in parts for name in (part.subroutine, *part.moved_from)}
    frame, is_own = tree.stacks.number[parts[0].subroutine], False
    if len(named) == 1:
        is_own = bool((tree.owner[rows] == frame).all())
        rows = rows | unexplained & (tree.owner == frame if is_own else tree.containing(frame))
    tests = StratifiedTest.of(baseline, rows)
    before, after, error = (float(values[0]) for values in tests.sizes(unexplained | rows))
    is_changed = abs(tests.scores(unexplained | rows)[0][0]) > TUNING.diff.net_score
    net = Difference("slower" if after > before else "faster", parts[0].subroutine, before, after, error)
    if is_own:
        return net if is_changed else None
    changes = np.bincount(tree.owner[rows], baseline.contrast.change[rows])
    moved = float(min(changes.clip(min=0).sum(), -changes.clip(max=0).sum()))
    if is_changed and len(named) == 1:
        return replace(net, part="inclusive")
    if not moved:
        gainer = int(np.abs(changes).argmax())
        return replace(net, subroutine=tree.stacks.frames[gainer]) if is_changed else None
    return replace(
        net,
        kind=net.kind if is_changed else "moved",
        subroutine=tree.stacks.frames[int(changes.argmax())],
        moved=moved,
        moved_from=largest_losers(baseline, rows),
    )
