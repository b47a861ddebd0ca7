"""The traffic of each entry point over time, so that a subroutine is compared with what it runs under.

gCPU is a share, so a change in the mix of requests, or one large optimisation, moves every series. Here the functions
under an entry point vote on its traffic, and those that changed or are noisy lose their vote.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.frames import is_python
from perfsift.core.model import Bins, Floats, Ints
from perfsift.detect.calltree.entry_points import Groups, find_groups
from perfsift.stats.arrays import ratio, running

_BLOCKS = 128
_ROUNDS = 5
_FULL_VOTE = 20  # samples a block: at first no function weighs more than one with this many
_STEP_SCALE = 12.0  # in chi-squared units: about the largest step that noise makes
_LEAST_MAJORITY = 4
_LEAST_DIRECT = 0.25  # a dispatcher with less of its own follows the sum of its entry points


@dataclass(frozen=True, eq=False)
class Traffic:
    """Rows are groups and columns are bins, in samples of the whole service at its usual mix."""

    groups: Groups
    direct: Floats  # what the group's own stacks follow
    overall: Floats  # with the groups below it
    votes: Floats  # what a sample of each stack adds to its group's `direct`

    def exposure(self, samples: Floats) -> Floats:
        """The exposure of series that have these numbers of samples in each group."""
        exposure: Floats = proportions(samples) @ self.direct
        return exposure

    def over(self, stacks: StackTable, voters: Ints) -> "Traffic":
        """For a wider table, in which the stacks that it was fitted to are the rows `voters`."""
        group, votes = self.groups.place(stacks), np.zeros(len(stacks))
        group[voters], votes[voters] = self.groups.of_stack, self.votes
        return replace(self, groups=replace(self.groups, of_stack=group), votes=votes)

    def among(self, rows: Ints, old: StackTable, new: StackTable) -> "Traffic":
        """For the table `new`, which has these rows of `old`, and every entry point among its frames."""
        groups = self.groups

        def renumbered(frame: int) -> int:
            return frame if frame == NO_CALLER else new.number[old.frames[frame]]

        entry = np.array([renumbered(frame) for frame in groups.entry.tolist()])
        calls = frozenset((renumbered(caller), renumbered(callee)) for caller, callee in groups.entry_calls)
        return replace(self, groups=Groups(groups.of_stack[rows], groups.parent, entry, calls), votes=self.votes[rows])


def proportions(samples: Floats) -> Floats:
    """Each row as parts of its sum."""
    return ratio(samples, samples.sum(axis=-1, keepdims=True))


def plain_traffic(stacks: StackTable, bins: Bins) -> Traffic:
    """Everything against the bins' totals, which gives plain gCPU."""
    groups = Groups(np.zeros(len(stacks), int), np.array([0]), np.array([-1]), frozenset())
    return Traffic(groups, bins.totals[None], bins.totals[None], np.zeros(len(stacks)))


def fit_traffic(stacks: StackTable, counts: sparse.csc_array, bins: Bins) -> Traffic:
    block_of = np.arange(len(bins)) * min(_BLOCKS, len(bins)) // len(bins)
    blocks = (counts @ _indicator(block_of).T.tocsc()).toarray(order="C")
    voter = _voters(stacks)
    groups = find_groups(stacks, blocks, voter)
    size = len(groups.parent)

    keys, member_of = np.unique(groups.of_stack * len(stacks.frames) + voter, return_inverse=True)
    votes = _votes(_indicator(member_of) @ blocks, keys // len(stacks.frames), size)
    voted = (_indicator(groups.of_stack, size, votes[member_of]).tocsc() @ counts).toarray()
    shape = ratio(voted, voted.sum(axis=1, keepdims=True))

    own = np.bincount(groups.of_stack, blocks.sum(axis=1), size)
    summed = shape * own[:, None]
    for group in range(size - 1, 0, -1):
        summed[groups.parent[group]] += summed[group]
    whole = summed.sum(axis=1, keepdims=True)
    overall = ratio(summed, whole)
    follows_others, samples = own < _LEAST_DIRECT * whole[:, 0], bins.totals.sum()
    direct = np.where(follows_others[:, None], overall, shape)
    scale = ratio(samples * ~follows_others, voted.sum(axis=1))
    return Traffic(groups, direct * samples, overall * samples, votes[member_of] * scale[groups.of_stack])


def _voters(stacks: StackTable) -> Ints:
    """Each stack's deepest Python frame, or else its leaf: the native frames under one function change together."""
    deepest = stacks.deepest(np.array([is_python(frame) for frame in stacks.frames])[stacks.flat])
    return np.where(deepest >= 0, stacks.flat[deepest], stacks.leaf)


def _votes(members: Floats, group: Ints, groups: int) -> Floats:
    """The weight of each member's samples: the inverse of how far it strays from the others in its group."""
    totals = members.sum(axis=1)
    votes: Floats = 1 / (1 + totals / (_FULL_VOTE * members.shape[1]))
    # Two members cannot outvote each other, so there the one whose plain counts are steadier is trusted.
    drift = np.abs(running(members / totals[:, None] - 1 / members.shape[1])).max(axis=1)
    trust = np.where(np.bincount(group)[group] < _LEAST_MAJORITY, 1 / (drift + 1e-3) ** 2, 1)
    for _ in range(_ROUNDS):
        # Without itself, or a member with most of the vote would always agree with the outcome.
        others = (_indicator(group, groups, votes) @ members)[group] - votes[:, None] * members
        expected = totals[:, None] * ratio(others, others.sum(axis=1, keepdims=True))
        scatter = np.maximum(((members - expected) ** 2 / (expected + 1)).mean(axis=1), 1)
        so_far = running(expected)[:, 1:-1]
        steps = running(members - expected)[:, 1:-1] ** 2 / (so_far * (1 - so_far / totals[:, None]) + 1)
        step = steps.max(axis=1, initial=0) / scatter
        votes = trust / (scatter * (1 + (step / _STEP_SCALE) ** 2))
        votes /= np.bincount(group, votes * totals, groups)[group] / np.bincount(group, totals, groups)[group]
    return votes


def _indicator(labels: Ints, size: int | None = None, weights: Floats | None = None) -> sparse.csr_array:
    """A row for each label, which sums the items that have it."""
    values = np.ones(len(labels)) if weights is None else weights
    return sparse.csr_array(
        (values, (labels.astype(np.int32), np.arange(len(labels), dtype=np.int32))),
        shape=(size or labels.max() + 1, len(labels)),
    )
