"""Finds a service's entry points in its call tree, by behaviour and not by depth or name.

Within ordinary code, the callees of a function keep their proportions. A *dispatcher* is a function whose callees do
not: each has traffic of its own, and is an *entry point*. Routers nest, so the search repeats within each entry point.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from perfsift.calls import NO_CALLER, StackTable
from perfsift.detect.series import ratio
from perfsift.model import Floats, Ints, Mask

_DEEPEST_NESTING = 4
_LEAST_SHARE = 0.001  # lighter calls are not tested, but are entry points where their siblings are
_LEAST_SCORE = 4.0
_LEAST_VARYING = 0.3  # of a dispatcher's samples
_SPLITS = 4
_LEAST_VOTERS = 3


@dataclass(frozen=True, eq=False)
class Groups:
    """Stacks grouped by the entry point that they run under. Group 0 is the whole service; parents come first."""

    of_stack: Ints
    parent: Ints
    entry: Ints  # each group's frame
    entry_calls: frozenset[tuple[int, int]]  # every dispatcher with each of its callees

    def within(self, group: int) -> Mask:
        """The stacks of a group and of the groups below it."""
        inside = np.arange(len(self.parent)) == group
        for other in range(group + 1, len(self.parent)):
            inside[other] = inside[self.parent[other]]
        return np.take(inside, self.of_stack)


def find_groups(stacks: StackTable, blocks: Floats, voter: Ints) -> Groups:
    """`blocks` has each stack's counts over time. Stacks with different `voter`s have independent noise."""
    group, below = np.zeros(len(stacks), int), stacks.offsets[:-1].copy()
    parents, entries, entry_calls = [0], [NO_CALLER], set()
    for _ in range(_DEEPEST_NESTING):
        positions = stacks.outermost[stacks.outermost >= below[stacks.stack_at[stacks.outermost]]]
        if not len(positions):
            break
        at = _entry_positions(stacks, blocks, voter, group, positions)
        found = np.flatnonzero(at >= 0)
        entry_calls |= set(zip(stacks.caller_at[at[found]].tolist(), stacks.flat[at[found]].tolist(), strict=True))
        keys, key_of = np.unique(group[found] * len(stacks.frames) + stacks.flat[at[found]], return_inverse=True)
        measurable = _has_enough_voters(key_of, voter[found], blocks[found].sum(axis=1))
        moving = found[measurable[key_of]]
        group[moving] = len(parents) + (np.cumsum(measurable) - 1)[key_of[measurable[key_of]]]
        parents += (keys[measurable] // len(stacks.frames)).tolist()
        entries += (keys[measurable] % len(stacks.frames)).tolist()
        below = stacks.offsets[1:].copy()
        below[moving] = at[moving] + 1
    return Groups(group, np.array(parents), np.array(entries), frozenset(entry_calls))


def _entry_positions(stacks: StackTable, blocks: Floats, voter: Ints, group: Ints, positions: Ints) -> Ints:
    """Each stack's first position among `positions` that is an entry point, or -1."""
    rows, base = stacks.stack_at[positions], len(stacks.frames) + 1
    _, caller_at = np.unique(group[rows] * base + stacks.caller_at[positions] + 1, return_inverse=True)
    calls, call_at = np.unique(caller_at * base + stacks.flat[positions], return_inverse=True)
    caller_of, weights = calls // base, blocks.sum(axis=1)
    call_weight = np.bincount(call_at, weights[rows])
    caller_weight = np.bincount(caller_of, call_weight)

    least = _LEAST_SHARE * weights.sum()
    tested = np.flatnonzero((call_weight >= least) & (caller_weight[caller_of] - call_weight >= least))
    in_call = sparse.csr_array((np.ones(len(rows)), (call_at, rows)), shape=(len(calls), len(stacks)))[tested]
    in_caller = sparse.csr_array((np.ones(len(rows)), (caller_at, rows)), shape=(len(caller_weight), len(stacks)))
    varies = np.zeros(len(calls), bool)
    varies[tested] = _common_movement(in_call, in_caller[caller_of[tested]], blocks, voter) > _LEAST_SCORE
    dispatches = np.bincount(caller_of, call_weight * varies) >= _LEAST_VARYING * caller_weight

    def first(wanted: Mask) -> Ints:
        wanted_at = np.zeros(len(stacks.flat), bool)
        wanted_at[positions[wanted]] = True
        return stacks.shallowest(wanted_at)

    # A known entry point stays one when a new frame, such as a middleware's, comes between it and its dispatcher.
    entry_of = group[rows] * base + stacks.flat[positions]
    dispatched = dispatches[caller_at]
    known = first(np.isin(entry_of, entry_of[dispatched & varies[call_at]]))
    called = first(dispatched)
    lost_its_dispatcher = (known >= 0) & ~np.isin(known, positions[dispatched])
    return np.where(lost_its_dispatcher | (called < 0), known, called)


def _common_movement(in_call: sparse.csr_array, in_caller: sparse.csr_array, blocks: Floats, voter: Ints) -> Floats:
    """For each call, the score of its share of its caller moving alike in two independent halves of the code.

    One noisy or slower function is in only one half. Ranks of differences keep a single step from counting.
    """
    if blocks.shape[1] < 8 or not in_call.shape[0]:
        return np.zeros(in_call.shape[0])
    scores, random = [], np.random.default_rng(0)
    for _ in range(_SPLITS):
        side = random.random(voter.max() + 1)[voter] < 0.5
        ranks = []
        for half in (side, ~side):
            own, whole = in_call @ (blocks * half[:, None]), in_caller @ (blocks * half[:, None])
            share = ratio(own.sum(axis=1), whole.sum(axis=1))[:, None]
            residuals = ratio(own - share * whole, np.sqrt(whole * share * np.maximum(1 - share, 0)))
            ranked = rankdata((residuals[:, 2:] - residuals[:, :-2]).round(6), axis=1)
            ranks.append(ranked - ranked.mean(axis=1, keepdims=True))
        correlation = ratio((ranks[0] * ranks[1]).sum(axis=1), np.prod(np.linalg.norm(ranks, axis=2), axis=0))
        scores.append(correlation * np.sqrt((blocks.shape[1] - 2) / 1.5))  # differences overlap
    second_best: Floats = np.sort(scores, axis=0)[-2]  # a split may leave one half nearly empty
    return second_best


def _has_enough_voters(group: Ints, voter: Ints, weights: Floats) -> Mask:
    """With too few functions under an entry point, its traffic cannot be told from their cost."""
    if not len(group):
        return np.zeros(0, bool)
    shares = sparse.csr_array((weights, (group, voter))).tocoo()
    large = shares.data > 0.005 * np.bincount(shares.row, shares.data)[shares.row]
    return np.bincount(shares.row, large) >= _LEAST_VOTERS
