"""Finds the dispatchers of a call tree, such as URL routers, by their behaviour and not by depth or name.

In ordinary code the callees of a function keep their proportions over time. A dispatcher's do not, since each has
traffic of its own. A split-half test tells that from the noise or the regression of a single function.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ranks, ratio

_SPLITS = 4


@dataclass(frozen=True, eq=False)
class PathTree:
    """A calling context tree: a node for each call path from the root, parents before children.

    It is pruned: a path with under `least_share` of the samples has a node, but no children.
    """

    parent: Ints  # node 0 is above every root
    frame: Ints
    weight: Floats  # samples
    node_at: Ints  # the node at each position of the stacks, or -1

    @classmethod
    def of(cls, stacks: StackTable, weights: Floats) -> Self:
        """Build the tree level by level. `weights` are the samples of each stack."""
        node_at, base = np.full(len(stacks.flat), -1), len(stacks.frames)
        levels, size = [(np.array([0]), np.array([NO_CALLER]), np.array([weights.sum()]))], 1
        positions, above = stacks.offsets[:-1], np.zeros(len(stacks), int)
        while len(positions):
            rows = stacks.stack_at[positions]
            keys, key_of = np.unique(above * base + stacks.flat[positions], return_inverse=True)
            weight = np.bincount(key_of, weights[rows])
            node_at[positions] = size + key_of
            levels.append((keys // base, keys % base, weight))
            deeper = (weight[key_of] >= TUNING.entries.least_share * weights.sum()) & (
                positions + 1 < stacks.offsets[rows + 1]
            )
            positions, above, size = positions[deeper] + 1, size + key_of[deeper], size + len(keys)
        parent, frame, weight = map(np.concatenate, zip(*levels, strict=True))
        return cls(parent, frame, weight, node_at)


def called_by_dispatcher(tree: PathTree, stacks: StackTable, blocks: Floats, function_of: Ints) -> Mask:
    """Return for each node of the tree whether its caller is a dispatcher.

    A function is one if enough of its samples are in calls whose share varies, by the test of `_split_half_products`.
    `blocks` is stacks by blocks of time. `function_of` gives each stack's function: stacks of different functions are
    taken to have independent noise.
    """
    least = TUNING.entries.least_share * tree.weight[0]
    tested = np.flatnonzero((tree.weight >= least) & (tree.weight[tree.parent] - tree.weight >= least))
    inside = np.flatnonzero(tree.node_at >= 0)
    nodes = np.append(np.zeros(len(stacks), int), tree.node_at[inside])
    rows = np.append(np.arange(len(stacks)), stacks.stack_at[inside])
    members = sparse.csr_array((np.ones(len(nodes)), (nodes, rows)))
    used, row_of = np.unique([tested, tree.parent[tested]], return_inverse=True)
    calls, callers = row_of.reshape(2, -1)
    products = _split_half_products(members[used], calls, callers, blocks, function_of, 1)
    varying = np.bincount(
        tree.parent[tested],
        tree.weight[tested] * (_agreement_score(products) > TUNING.entries.least_score),
        len(tree.parent),
    )
    is_dispatcher = varying >= TUNING.entries.least_varying * tree.weight

    # Few functions carry most of the samples, and a dispatcher is likely among them. So they need less evidence, and
    # their calls are tested together, also over longer blocks.
    trunk = np.flatnonzero(tree.weight[tree.parent[tested]] >= TUNING.entries.trunk * tree.weight[0])
    heavy = trunk[tree.weight[tested[trunk]] >= TUNING.entries.heavy * tree.weight[tree.parent[tested[trunk]]]]
    slow = _split_half_products(
        members[used], calls[heavy], callers[heavy], blocks, function_of, TUNING.entries.slow_blocks
    )
    for node in np.flatnonzero(np.bincount(tree.parent[tested[heavy]]) >= TUNING.entries.least_branches).tolist():
        from_node = tree.parent[tested[heavy]] == node
        scores = [_agreement_score(terms[:, from_node].sum(axis=1)) for terms in (products[:, heavy], slow)]
        is_dispatcher[node] |= max(scores) > TUNING.entries.trunk_score
    found: Mask = is_dispatcher[tree.parent]
    found[0] = False
    return found


def _split_half_products(
    sets: sparse.csr_array, calls: Ints, callers: Ints, blocks: Floats, function_of: Ints, stride: int
) -> Floats:
    """Return the terms of a split-half rank correlation, as an array of random splits by calls by time.

    The functions are split at random into two halves. In each half, a call's share of its caller gives a z-score for
    its change from each block to the next but one. A term is the product of the two halves' signed ranks of those.
    Traffic moves both halves alike, which makes terms positive; one noisy or slower function is in only one half, and
    ranks keep a single step from dominating.

    `sets` is nodes by stacks, `calls` and `callers` are rows of it, and `stride` blocks are first summed into one.
    """
    starts = np.arange(0, blocks.shape[1], stride)
    if len(starts) < 8 or not len(calls):
        return np.zeros((_SPLITS, len(calls), 1))
    blocks, random = np.add.reduceat(blocks, starts, axis=1), np.random.default_rng(0)
    products, both = np.ones((_SPLITS, len(calls), len(starts) - 2)), sets @ blocks
    for product in products:
        side = np.flatnonzero(random.random(function_of.max() + 1)[function_of] < 0.5)
        first_half = sets[:, side] @ blocks[side]
        for half in (first_half, both - first_half):
            own, whole = half[calls], half[callers]
            samples, total = own[:, 2:] + own[:, :-2], whole[:, 2:] + whole[:, :-2]
            later = ratio(whole[:, 2:], total)
            variance = samples * later * (1 - later) * np.maximum(1 - ratio(samples, total), 0)
            changes = ratio(own[:, 2:] - samples * later, np.sqrt(np.maximum(variance, 0))).round(6)
            product *= np.sign(changes) * ranks(np.abs(changes))
    return products


def _agreement_score(products: Floats) -> Floats:
    """Return a z-score for the sum over time of split-half products: the second highest among the splits.

    It is self-normalised, by the root of the terms' squares, so it holds for code that ran only part of the time.
    """
    scores = ratio(products.sum(axis=-1), np.sqrt(1.5 * (products**2).sum(axis=-1)))  # the differences overlap
    second_best: Floats = np.sort(scores, axis=0)[-2]  # a split may leave one half nearly empty
    return second_best
