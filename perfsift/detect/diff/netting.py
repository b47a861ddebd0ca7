"""Nets the rises and falls that one edit made, so that no subroutine is listed as both slower and faster.

The search finds them one at a time: a loop that became a library call, say, is a dearer call and cheaper own code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.core.calls import NO_CALLER
from perfsift.core.model import Mask
from perfsift.detect.diff.baseline import Baseline, Tests
from perfsift.detect.diff.outcome import Difference
from perfsift.detect.diff.two_sides import TwoSides

NET_SCORE = 3.0  # for what is left of a move: one test, and not one of many

_LEAST_GIFT = 0.25  # of the largest: smaller givers go unnamed


@dataclass(frozen=True, eq=False)
class Found:
    difference: Difference
    rows: Mask  # the stacks that it accounts for


def netted(found: Sequence[Found], baseline: Baseline, alive: Mask) -> Iterator[Difference]:
    """`alive` are the stacks that none of the differences accounts for."""
    yield from (one.difference for one in found if one.difference.kind == "traffic")
    for group in _by_place([one for one in found if one.difference.kind != "traffic"], baseline.sides):
        parts = [one.difference for one in group]
        is_mixed = {"slower", "faster"} <= {one.kind for one in parts}
        if not is_mixed and not any(one.subroutine in one.moved_from for one in parts):
            yield from parts
        elif net := _net(parts, np.logical_or.reduce([one.rows for one in group]), baseline, alive):
            yield net


def givers_among(baseline: Baseline, rows: Mask) -> tuple[str, ...]:
    """The subroutines that lost most in these stacks, largest first."""
    tree = baseline.sides.tree
    losses = np.bincount(tree.owner[rows], -baseline.contrast.change[rows])
    most = np.flatnonzero((losses > 0) & (losses >= _LEAST_GIFT * losses.max()))
    return tuple(tree.stacks.frames[frame] for frame in most[np.argsort(-losses[most], kind="stable")].tolist())


def _by_place(found: Sequence[Found], sides: TwoSides) -> list[list[Found]]:
    on_both_sides = sides.by_frame(sides.tree.stacks).min(axis=0) > 0
    groups: list[tuple[set[int], list[Found]]] = []
    for one in found:
        places = _places(one, sides, on_both_sides)
        joined = [group for group in groups if group[0] & places]
        groups = [group for group in groups if not group[0] & places]
        members = [member for _, some in joined for member in some]
        groups.append((places.union(*(theirs for theirs, _ in joined)), [*members, one]))
    return [members for _, members in groups]


def _places(one: Found, sides: TwoSides, on_both_sides: Mask) -> set[int]:
    """Where the edit must have been: in the subroutines named or, for code that came or went, in its main caller."""
    stacks, places = sides.tree.stacks, set()
    for frame in (stacks.number[name] for name in (one.difference.subroutine, *one.difference.moved_from)):
        places.add(frame)
        if not on_both_sides[frame]:
            at = np.flatnonzero((stacks.flat == frame) & (stacks.caller_at != NO_CALLER))
            if len(at):
                places.add(int(np.bincount(stacks.caller_at[at], sides.tree.totals[stacks.stack_at[at]]).argmax()))
    return places


def _net(parts: Sequence[Difference], rows: Mask, baseline: Baseline, alive: Mask) -> Difference | None:
    """None if one subroutine only spends the same time in another way."""
    tree = baseline.sides.tree
    named = {name for one in parts for name in (one.subroutine, *one.moved_from)}
    frame, is_own = tree.stacks.number[parts[0].subroutine], False
    if len(named) == 1:
        is_own = bool((tree.owner[rows] == frame).all())
        rows = rows | alive & (tree.owner == frame if is_own else tree.containing(frame))
    tests = Tests.of(baseline, rows)
    before, after, error = (float(one[0]) for one in tests.sizes(alive | rows))
    is_changed = abs(tests.scores(alive | rows)[0][0]) > NET_SCORE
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
        moved_from=givers_among(baseline, rows),
    )
