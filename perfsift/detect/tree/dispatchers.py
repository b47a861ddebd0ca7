"""Finds the dispatchers of a call tree, by behaviour and not by depth or name.

Within ordinary code, the callees of a function keep their proportions. A *dispatcher* is a function whose callees do
not: each has traffic of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.calls import NO_CALLER, StackTable
from perfsift.detect.series import ratio
from perfsift.model import Floats, Ints, Mask

_LEAST_SHARE = 0.001  # lighter calls are not tested, but have traffic of their own where their siblings do
_LEAST_SCORE = 3.7
_LEAST_VARYING = 0.3  # of a dispatcher's samples
_SPLITS = 4


@dataclass(frozen=True, eq=False)
class PathTree:
    """A node for each call path with a fair share of the samples, and for their callees. Callers come first."""

    parent: Ints  # node 0 is above every root
    frame: Ints
    weight: Floats
    node_at: Ints  # for each position of the stacks, or -1

    @classmethod
    def of(cls, stacks: StackTable, weights: Floats) -> Self:
        node_at, base = np.full(len(stacks.flat), -1), len(stacks.frames)
        levels, size = [(np.array([0]), np.array([NO_CALLER]), np.array([weights.sum()]))], 1
        positions, above = stacks.offsets[:-1], np.zeros(len(stacks), int)
        while len(positions):
            rows = stacks.stack_at[positions]
            keys, key_of = np.unique(above * base + stacks.flat[positions], return_inverse=True)
            weight = np.bincount(key_of, weights[rows])
            node_at[positions] = size + key_of
            levels.append((keys // base, keys % base, weight))
            deeper = (weight[key_of] >= _LEAST_SHARE * weights.sum()) & (positions + 1 < stacks.offsets[rows + 1])
            positions, above, size = positions[deeper] + 1, size + key_of[deeper], size + len(keys)
        parent, frame, weight = map(np.concatenate, zip(*levels, strict=True))
        return cls(parent, frame, weight, node_at)


def dispatched(tree: PathTree, stacks: StackTable, blocks: Floats, voter: Ints) -> Mask:
    """For each node, whether its caller is a dispatcher.

    `blocks` has each stack's counts over time. Stacks with different `voter`s have independent noise.
    """
    least = _LEAST_SHARE * tree.weight[0]
    tested = np.flatnonzero((tree.weight >= least) & (tree.weight[tree.parent] - tree.weight >= least))
    inside = np.flatnonzero(tree.node_at >= 0)
    nodes = np.append(np.zeros(len(stacks), int), tree.node_at[inside])
    rows = np.append(np.arange(len(stacks)), stacks.stack_at[inside])
    members = sparse.csr_array((np.ones(len(nodes)), (nodes, rows)))
    used, row_of = np.unique([tested, tree.parent[tested]], return_inverse=True)
    calls, callers = row_of.reshape(2, -1)
    varies = _common_movement(members[used], calls, callers, blocks, voter) > _LEAST_SCORE
    varying = np.bincount(tree.parent[tested], tree.weight[tested] * varies, len(tree.parent))
    found: Mask = (varying >= _LEAST_VARYING * tree.weight)[tree.parent]
    found[0] = False
    return found


def _common_movement(sets: sparse.csr_array, calls: Ints, callers: Ints, blocks: Floats, voter: Ints) -> Floats:
    """For each call, the score of its share of its caller moving alike in two independent halves of the code.

    One noisy or slower function is in only one half. Ranks of differences keep a single step from counting, and the
    score is scaled by its own terms, so that it holds for code that ran in only part of the window.
    """
    from scipy.stats import rankdata  # it is slow to load, and the server loads this module as it starts

    if blocks.shape[1] < 8 or not len(calls):
        return np.zeros(len(calls))
    scores, random, both = [], np.random.default_rng(0), sets @ blocks
    for _ in range(_SPLITS):
        side = np.flatnonzero(random.random(voter.max() + 1)[voter] < 0.5)
        one, products = sets[:, side] @ blocks[side], np.ones((len(calls), blocks.shape[1] - 2))
        for half in (one, both - one):
            own, whole = half[calls], half[callers]
            samples, total = own[:, 2:] + own[:, :-2], whole[:, 2:] + whole[:, :-2]
            later = ratio(whole[:, 2:], total)
            variance = samples * later * (1 - later) * np.maximum(1 - ratio(samples, total), 0)
            changes = ratio(own[:, 2:] - samples * later, np.sqrt(np.maximum(variance, 0))).round(6)
            products *= np.sign(changes) * rankdata(np.abs(changes), axis=1)
        scores.append(ratio(products.sum(axis=1), np.sqrt(1.5 * (products**2).sum(axis=1))))  # differences overlap
    second_best: Floats = np.sort(scores, axis=0)[-2]  # a split may leave one half nearly empty
    return second_best
