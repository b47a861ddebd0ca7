"""Reads waits or bytes whose stacks do not fit in memory, pooled by the function that they are charged to."""

from collections.abc import Collection, Iterator

import numpy as np

from perfsift.core.budget import Budget
from perfsift.core.counted import CountedStacks, in_batches
from perfsift.core.frames import OTHER_PATHS
from perfsift.core.model import Floats, Hashes, Stack
from perfsift.core.prefix_tree import NO_NODE
from perfsift.core.requests import is_endpoint
from perfsift.core.waits import MARKS, OVERLAPPED
from perfsift.detect.calltree.pooling import Focus, Pools, Ranking, call_ids
from perfsift.store.layout import hashes
from perfsift.store.selections import Selection, Selections

_RECENT = 24  # bins. Older ones count for less and less, so that a new wait outranks an old one of its total


def pooled_amounts(selection: Selection, own: Collection[str], budget: Budget) -> tuple[list[Stack], Floats]:
    """Return pools of stacks, and their amounts in each column. `own` are the service's own frames.

    The heaviest stacks stay alone. Others join those with their endpoint, kind and innermost own function. What is too
    light even then is charged to `[other paths]`.
    """
    source = Selections(selection)
    own_ids = hashes(own)
    marks = hashes(frame for frame in source.names().values() if is_endpoint(frame) or frame in MARKS)
    focus = Focus.on_nothing(budget.pools(source.usual_depth(), selection.columns))
    weights = 1 / (_RECENT + np.arange(selection.columns)[::-1])

    def keyed() -> Iterator[tuple[CountedStacks, Hashes, Floats]]:
        return ((piece, _keys(piece, own_ids, marks), piece.counts @ weights) for piece in source.pieces())

    if next(source.pieces(), None) is None:  # its parts only surround it
        return [], np.zeros((0, selection.columns))
    rankings = (Ranking.of(keys, importance) for _, keys, importance in keyed())
    chosen = in_batches(rankings, lambda some: Ranking.together(some, focus)).chosen(focus)
    filled = (
        Pools.of(piece, np.zeros(len(piece.stacks), int), keys, weight, chosen) for piece, keys, weight in keyed()
    )
    pools = in_batches(filled, Pools.together)
    is_chosen = np.isin(pools.keys, chosen).tolist()
    stacks = [stack if kept else _without_code(stack) for stack, kept in zip(pools.stacks, is_chosen, strict=True)]
    return stacks, pools.counts.toarray()


def _keys(piece: CountedStacks, own: Hashes, marks: Hashes) -> Hashes:
    """Return the keys of each stack's four pools: itself, its function with its leaf, its function, and its marks."""
    tree, ids = piece.stacks, piece.frame_ids
    is_mark = np.isin(ids, marks)
    marked = tree.sums((ids * is_mark).take(tree.added))
    leaf = ids[tree.added[tree.deepest(~is_mark.take(tree.added))]]
    nodes = tree.deepest(np.isin(ids, own).take(tree.added))
    site = marked + np.where(nodes != NO_NODE, ids[tree.added[nodes]], leaf).byteswap()
    return np.array([tree.sums(call_ids(piece)), site + leaf, site, marked])


def _without_code(stack: Stack) -> Stack:
    above = [frame for frame in stack if frame == OVERLAPPED or is_endpoint(frame)]
    return (*above, OTHER_PATHS, *(frame for frame in stack if frame in MARKS and frame != OVERLAPPED))
