"""Pools the stacks of a large service into as many as fit in memory, and keeps the counts of the code in focus.

A pool is stacks that agree in their traffic group and in what they tell of that code. It has the sum of their counts,
and the frames of the heaviest of them. Each stack goes to the finest of four kinds of pool that is among the most
important of its kind:

1. the stack alone;
2. those with its leaf, and with its calls to and from the code in focus;
3. those with these calls;
4. those with its deepest frame in focus. Every stack has such a pool, so no sample is left out.

It takes two passes over the stacks, each of which can be split: one ranks the pools, and one fills them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.counted import CountedStacks, summed_rows
from perfsift.core.model import Floats, Hashes, Ints
from perfsift.core.prefix_tree import NO_NODE, PrefixTree
from perfsift.detect.calltree.call_totals import CallTotals

_RANKED_KINDS = 3
_LEAST_POOLS, _POOLS_FOR_A_FUNCTION = 1000, 100
_MARGIN = 4  # times as many pools as are wanted stay in a ranking, until all its pieces have been added
_SALTS = np.random.default_rng(0).integers(2**63, size=4, dtype=np.uint64) * np.uint64(2) + np.uint64(1)


def call_ids(piece: CountedStacks) -> Hashes:
    """Return for each node a hash of its frame and its caller. Their sum along a stack tells it from others."""
    tree, ids = piece.stacks, piece.frame_ids
    return ids.take(tree.added) * (np.append(ids, _SALTS[0]).byteswap() | np.uint64(1)).take(tree.caller_at)


@dataclass(frozen=True, eq=False)
class Focus:
    """The functions whose counts must stay exact."""

    ids: Hashes  # in order
    weights: Floats  # how much a sample under each of them matters
    weight: float  # and any sample
    size: int  # the pools of each ranked kind

    @classmethod
    def among(cls, ids: Hashes, calls: CallTotals, most: int) -> Self:
        """Return a focus on the first of these functions, for at most about so many pools.

        Each function matters as much as any other, however light, and the whole service as much as they all do.
        """
        ids = np.sort(ids[np.sort(np.unique(ids, return_index=True)[1])][: most // 2])
        size = min(most, _LEAST_POOLS + _POOLS_FOR_A_FUNCTION * len(ids)) // _RANKED_KINDS + 1
        return cls(ids, 1 / np.maximum(calls.samples_of(ids), 1), max(len(ids), 1) / float(calls.own.sum()), size)

    @classmethod
    def on_nothing(cls, most: int) -> Self:
        """Return one that only says how many pools there may be."""
        return cls(np.zeros(0, np.uint64), np.zeros(0), 1, most // _RANKED_KINDS + 1)

    def pools_of(self, piece: CountedStacks, group: Ints, samples: Floats) -> tuple[Hashes, Floats]:
        """Return the keys of each stack's four pools, as four rows, and how much each stack's `samples` matter."""
        tree, ids = piece.stacks, piece.frame_ids
        weights, is_inside = np.zeros(len(ids) + 1), np.append(np.isin(ids, self.ids), False)  # NO_CALLER is last
        weights[is_inside] = self.weights[np.searchsorted(self.ids, ids[is_inside[:-1]])]
        call_at = call_ids(piece)
        inside_at, leaf = is_inside.take(tree.added), ids[tree.leaf] * _SALTS[1]
        coarse = group.astype(np.uint64) * _SALTS[2] + leaf * is_inside[tree.leaf]
        calls = coarse + tree.sums(call_at * (inside_at | is_inside.take(tree.caller_at)))
        deepest = tree.deepest(inside_at)
        last = coarse + np.where(deepest != NO_NODE, ids[tree.added[deepest]], np.uint64(0))
        keys = np.array([tree.sums(call_at), calls + leaf, calls, last]) + _SALTS[:, None]
        return keys, samples * (self.weight + tree.sums(weights.take(tree.added)))


@dataclass(frozen=True, eq=False)
class Ranking:
    """The most important pools of each ranked kind, the first first."""

    keys: Sequence[Hashes]
    importance: Sequence[Floats]

    @classmethod
    def of(cls, keys: Hashes, importance: Floats) -> Self:
        """Take what `Focus.pools_of` returns. It is not in order before it has been through `together`."""
        return cls(list(keys[:_RANKED_KINDS]), [importance] * _RANKED_KINDS)

    @classmethod
    def together(cls, rankings: Sequence[Self], focus: Focus) -> Self:
        keys, importance = [], []
        for kind in range(_RANKED_KINDS):
            distinct, key_of = np.unique(np.concatenate([some.keys[kind] for some in rankings]), return_inverse=True)
            sums = np.bincount(key_of, np.concatenate([some.importance[kind] for some in rankings]))
            best = np.argsort(-sums, kind="stable")[: _MARGIN * focus.size]
            keys.append(distinct[best])
            importance.append(sums[best])
        return cls(keys, importance)

    def chosen(self, focus: Focus) -> Hashes:
        return np.unique(np.concatenate([keys[: focus.size] for keys in self.keys]))


@dataclass(frozen=True, eq=False)
class Pools:
    """A row for each pool."""

    stacks: PrefixTree  # its heaviest
    keys: Hashes
    group: Ints
    importance: Floats  # of that stack
    counts: sparse.csr_array

    @classmethod
    def of(cls, piece: CountedStacks, group: Ints, keys: Hashes, importance: Floats, chosen: Hashes) -> Self:
        """Pool a piece's stacks, given what `Focus.pools_of` says of them, and the `chosen` of the whole ranking."""
        is_chosen = chosen[np.minimum(np.searchsorted(chosen, keys), len(chosen) - 1)] == keys
        is_chosen[-1] = True
        finest = keys[is_chosen.argmax(axis=0), np.arange(len(group))]
        return cls.together([cls(piece.stacks, finest, group, importance, piece.counts)])

    @classmethod
    def together(cls, pieces: Sequence[Self]) -> Self:
        keys, group, importance = (
            np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("keys", "group", "importance")
        )
        order = np.argsort(-importance, kind="stable")
        heaviest = np.sort(order[np.unique(keys[order], return_index=True)[1]])
        starts = np.cumsum([0, *(len(piece.keys) for piece in pieces)])
        own = zip(pieces, starts, np.split(heaviest, np.searchsorted(heaviest, starts[1:-1])), strict=False)
        stacks, row_of = PrefixTree.joined(piece.stacks.table(rows - start).compact() for piece, start, rows in own)
        heaviest = heaviest[np.argsort(row_of)]
        by_key = np.argsort(keys[heaviest])
        pool_of = by_key[np.searchsorted(keys[heaviest][by_key], keys)]
        counts = summed_rows(sparse.vstack([piece.counts for piece in pieces], "csr"), pool_of)
        return cls(stacks, keys[heaviest], group[heaviest], importance[heaviest], counts)
