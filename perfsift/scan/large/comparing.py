"""Reads the sides of a comparison whose stacks do not fit in memory, pooled around the functions that differ."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from perfsift.core.budget import Budget
from perfsift.core.causes import Touch
from perfsift.core.counted import CountedStacks, in_batches
from perfsift.core.frames import IMPORT
from perfsift.core.model import Floats, Hashes, Ints, Stack
from perfsift.core.prefix_tree import NO_NODE
from perfsift.core.requests import is_endpoint
from perfsift.core.waits import MARKS
from perfsift.detect.calltree.call_totals import CallTotals
from perfsift.detect.calltree.pooling import Focus, Pools, Ranking
from perfsift.detect.calltree.renamed import Renamed, find_renamed
from perfsift.stats.arrays import ratio
from perfsift.store.layout import hashes
from perfsift.store.selections import Selection, Selections

Touches = Callable[[Sequence[str]], Sequence[Touch]]

_LEAST_SCORE = 3.5
_TRUNK = 0.1  # of the samples: the first function with less on a stack stands for its entry point


class Pooled(NamedTuple):
    stacks: list[Stack]
    counts: list[Floats]  # for each selection, the pools by its columns
    renamed: list[Renamed]  # the stacks have their new names throughout


def pooled_sides(
    selections: Sequence[Selection], budget: Budget, touches: Touches | None = None, are_samples: bool = True
) -> Pooled:
    """Return the same pools of all selections. The first two are the sides, and both have samples.

    Functions that `touches` finds edited are in focus too. Renames are only looked for where the counts `are_samples`.
    """
    sides, every = Selections(*selections[:2]), Selections(*selections)
    widths = [selection.columns for selection in selections]
    to_sides = sparse.csr_array(np.repeat(np.eye(2), widths[:2], axis=0))
    calls = in_batches((CallTotals.of(piece, piece.counts @ to_sides) for piece in sides.pieces()), CallTotals.together)
    names = every.names()
    frames = list(names.values())
    renamed = find_renamed(calls, names) if are_samples else []
    naming = _Naming.of(renamed)
    calls = CallTotals.together([replace(calls, callees=naming.ids(calls.callees), callers=naming.ids(calls.callers))])

    most = budget.pools(sides.usual_depth(), sum(widths))
    edited = hashes(touch.frame for touch in touches(frames)) if touches else np.zeros(0, np.uint64)
    ids = np.concatenate([_differing(calls)[: most // 8], edited])
    focus = Focus.among(np.append(ids, calls.neighbours(ids)), calls, most)
    functions = calls.functions[0]
    trunk = functions[calls.samples_of(functions) >= _TRUNK * float(calls.own.sum())]
    marks = hashes(frame for frame in frames if is_endpoint(frame) or frame in MARKS or frame == IMPORT)

    def keyed(pieces: Iterable[CountedStacks]) -> Iterator[tuple[CountedStacks, Ints, Hashes, Floats]]:
        for piece in map(naming.piece, pieces):
            group = _groups(piece, trunk, marks)
            yield piece, group, *focus.pools_of(piece, group, piece.counts[:, : sum(widths[:2])].sum(axis=1))

    rankings = (Ranking.of(keys, importance) for _, _, keys, importance in keyed(sides.pieces()))
    chosen = in_batches(rankings, lambda some: Ranking.together(some, focus)).chosen(focus)
    pools = in_batches((Pools.of(*piece, chosen) for piece in keyed(every.pieces())), Pools.together)
    return Pooled(list(pools.stacks), np.split(pools.counts.toarray(), np.cumsum(widths)[:-1], axis=1), renamed)


@dataclass(frozen=True, eq=False)
class _Naming:
    """Gives renamed functions their new names."""

    new_name: dict[str, str]
    old_ids: Hashes  # in order
    new_ids: Hashes

    @classmethod
    def of(cls, renamed: Sequence[Renamed]) -> "_Naming":
        new_name = {pair.old: pair.new for pair in renamed}
        order = np.argsort(old_ids := hashes(new_name))
        return cls(new_name, old_ids[order], hashes(new_name.values())[order])

    def ids(self, ids: Hashes) -> Hashes:
        is_old, ids = np.isin(ids, self.old_ids), ids.copy()
        ids[is_old] = self.new_ids[np.searchsorted(self.old_ids, ids[is_old])]
        return ids

    def piece(self, piece: CountedStacks) -> CountedStacks:
        ids, frames = self.ids(piece.frame_ids), list(piece.stacks.frames)
        for frame in np.flatnonzero(ids != piece.frame_ids).tolist():
            frames[frame] = self.new_name[frames[frame]]
        return CountedStacks(replace(piece.stacks, frames=frames), ids, piece.counts)


def _groups(piece: CountedStacks, trunk: Hashes, marks: Hashes) -> Ints:
    """Return a number that stacks share if they have the same `marks`, and the same first frame off the `trunk`."""
    tree, ids = piece.stacks, piece.frame_ids
    nodes = tree.shallowest(~np.isin(ids, trunk)[tree.added])
    group = np.where(nodes != NO_NODE, ids[tree.added[nodes]], np.uint64(0))
    if (is_mark := np.isin(ids, marks)).any():
        group += tree.sums((ids * is_mark).byteswap().take(tree.added))
    return group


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
