"""Finds the dispatchers of a call tree, by behaviour and not by depth or name.

Within ordinary code, the callees of a function keep their proportions. A *dispatcher* is a function whose callees do
not: each has traffic of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.stats.arrays import ratio

_LEAST_SHARE = 0.001  # lighter calls are not tested, but have traffic of their own where their siblings do
_LEAST_SCORE = 3.7
_LEAST_VARYING = 0.3  # of a dispatcher's samples
_SPLITS = 4
_TRUNK, _HEAVY = 0.3, 0.03  # of all samples, and of the caller's
_LEAST_BRANCHES = 3
_LEAST_TRUNK_SCORE = 2.7
_SLOW_BLOCKS = 4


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
    products = _common_movement(members[used], calls, callers, blocks, voter, 1)
    varying = np.bincount(
        tree.parent[tested], tree.weight[tested] * (_score(products) > _LEAST_SCORE), len(tree.parent)
    )
    is_dispatcher = varying >= _LEAST_VARYING * tree.weight

    # Few functions carry most of the samples, and a dispatcher is likely among them. So they need less evidence, and
    # their calls are judged together, at a slow pace too.
    trunk = np.flatnonzero(tree.weight[tree.parent[tested]] >= _TRUNK * tree.weight[0])
    heavy = trunk[tree.weight[tested[trunk]] >= _HEAVY * tree.weight[tree.parent[tested[trunk]]]]
    slow = _common_movement(members[used], calls[heavy], callers[heavy], blocks, voter, _SLOW_BLOCKS)
    for node in np.flatnonzero(np.bincount(tree.parent[tested[heavy]]) >= _LEAST_BRANCHES).tolist():
        its = tree.parent[tested[heavy]] == node
        scores = [_score(some[:, its].sum(axis=1)) for some in (products[:, heavy], slow)]
        is_dispatcher[node] |= max(scores) > _LEAST_TRUNK_SCORE
    found: Mask = is_dispatcher[tree.parent]
    found[0] = False
    return found


def _common_movement(
    sets: sparse.csr_array, calls: Ints, callers: Ints, blocks: Floats, voter: Ints, pace: int
) -> Floats:
    """By split, call and time: how its share of its caller moves alike in two independent halves of the code.

    One noisy or slower function is in only one half. Ranks of differences keep a single step from counting.
    """
    from scipy.stats import rankdata  # it is slow to load, and the server loads this module as it starts

    starts = np.arange(0, blocks.shape[1], pace)
    if len(starts) < 8 or not len(calls):
        return np.zeros((_SPLITS, len(calls), 1))
    blocks, random = np.add.reduceat(blocks, starts, axis=1), np.random.default_rng(0)
    products, both = np.ones((_SPLITS, len(calls), len(starts) - 2)), sets @ blocks
    for product in products:
        side = np.flatnonzero(random.random(voter.max() + 1)[voter] < 0.5)
        one = sets[:, side] @ blocks[side]
        for half in (one, both - one):
            own, whole = half[calls], half[callers]
            samples, total = own[:, 2:] + own[:, :-2], whole[:, 2:] + whole[:, :-2]
            later = ratio(whole[:, 2:], total)
            variance = samples * later * (1 - later) * np.maximum(1 - ratio(samples, total), 0)
            changes = ratio(own[:, 2:] - samples * later, np.sqrt(np.maximum(variance, 0))).round(6)
            product *= np.sign(changes) * rankdata(np.abs(changes), axis=1)
    return products


def _score(products: Floats) -> Floats:
    """Scaled by its own terms, so that it holds for code that ran in only part of the window."""
    scores = ratio(products.sum(axis=-1), np.sqrt(1.5 * (products**2).sum(axis=-1)))  # the differences overlap
    second_best: Floats = np.sort(scores, axis=0)[-2]  # a split may leave one half nearly empty
    return second_best
