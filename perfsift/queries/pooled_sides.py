"""Reads the sides of a comparison whose stacks do not fit in memory, pooled around the functions that differ."""

from collections.abc import Iterator, Sequence

import numpy as np

from perfsift.core.budget import Budget
from perfsift.core.counted import CountedStacks, in_batches
from perfsift.core.model import Floats, Hashes, Ints, Stack
from perfsift.core.prefix_tree import NO_NODE
from perfsift.detect.calltree.call_totals import CallTotals
from perfsift.detect.calltree.pooling import Focus, Pools, Ranking
from perfsift.stats.arrays import ratio
from perfsift.store.layout import hashes
from perfsift.store.selections import Selection, Selections
from perfsift.store.weights import whole

_LEAST_SCORE = 3.5
_TRUNK = 0.1  # of the samples: the first function with less on a stack stands for its entry point


def pooled_sides(
    before: Selection, after: Selection, history: Selection, budget: Budget, edited: Sequence[str]
) -> tuple[list[dict[Stack, int]], dict[Stack, Floats]]:
    """Return each side's samples by pool, and the history of those pools. The `edited` frames are in focus too."""
    sides = Selections(before, after)
    calls = in_batches((CallTotals.of(piece, piece.counts) for piece in sides.pieces()), CallTotals.together)
    differing, total = _differing(calls), float(calls.own.sum())
    ids = np.concatenate(
        [differing[: (most := budget.pools(sides.usual_depth(), history.columns)) // 8], hashes(edited)]
    )
    focus = Focus.among(np.append(ids, calls.neighbours(ids)), calls, most)
    functions = calls.functions[0]
    trunk = functions[calls.samples_of(functions) >= _TRUNK * total]

    def keyed(pieces: Iterator[CountedStacks]) -> Iterator[tuple[CountedStacks, Ints, Hashes, Floats]]:
        for piece in pieces:
            tree, frame_ids = piece.stacks, piece.frame_ids
            nodes = tree.shallowest(~np.isin(frame_ids, trunk)[tree.added])
            group = np.where(nodes != NO_NODE, frame_ids[tree.added[nodes]], np.uint64(0))
            yield piece, group, *focus.pools_of(piece, group, piece.counts[:, :2].sum(axis=1))

    rankings = (Ranking.of(keys, importance) for _, _, keys, importance in keyed(sides.pieces()))
    chosen = in_batches(rankings, lambda some: Ranking.together(some, focus)).chosen(focus)
    filled = (Pools.of(*piece, chosen) for piece in keyed(Selections(before, after, history).pieces()))
    pools = in_batches(filled, Pools.together)
    stacks, counts = list(pools.stacks), whole(pools.counts.toarray())
    by_side = [
        {stack: count for stack, count in zip(stacks, side, strict=True) if count} for side in counts[:, :2].T.tolist()
    ]
    return by_side, dict(zip(stacks, counts[:, 2:].astype(float), strict=True))


def _differing(calls: CallTotals) -> Hashes:
    """Return the functions whose samples differ most between the two columns, the clearest first.

    A call is measured against its caller, and own time against its function, so traffic shows only where it divides.
    """
    (ids, callee_of), inclusive, own = calls.functions, calls.inclusive.toarray(), calls.own.toarray()
    later = ratio(*(np.bincount(callee_of, samples) for samples in (inclusive[:, 1], calls.totals)))
    overall = np.full(len(callee_of), own[:, 1].sum() / own.sum())
    of_caller = np.where(
        calls.callers > 0, later[np.minimum(np.searchsorted(ids, calls.callers), len(ids) - 1)], overall
    )
    best = np.zeros(len(ids))
    # A change against the whole comes last, as it may be traffic.
    for counts, share, weight in (
        (inclusive, of_caller, 1),
        (own, later[callee_of], 1),
        (inclusive, overall, 0.1),
        (own, overall, 0.1),
    ):
        excess, information = counts[:, 1] - counts.sum(axis=1) * share, counts.sum(axis=1) * share * (1 - share)
        scores = ratio(np.abs(np.bincount(callee_of, excess)), np.sqrt(np.bincount(callee_of, information)))
        np.maximum.at(scores, callee_of, ratio(np.abs(excess), np.sqrt(information + 1)))
        best = np.maximum(best, weight * scores * (scores >= _LEAST_SCORE))
    return ids[np.argsort(-best, kind="stable")[: np.count_nonzero(best)]]
