"""Estimates each entry point's traffic over time from the samples alone, as the exposure of the code under it.

gCPU is a share, so a change in the mix of requests, or one large optimisation, moves every series. An entry point's
traffic is therefore a robust weighted sum of the functions under it, in which those that changed or are noisy count for
little.
"""

from collections.abc import Sized
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.frames import is_python
from perfsift.core.model import Bins, Floats, Ints, Mask
from perfsift.detect.calltree.entry_points import Groups, find_groups
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running

_BLOCKS = 128  # the fit sums the bins into at most so many blocks of time
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Traffic:
    """The estimated traffic of each traffic group (rows) in each bin (columns).

    Each row sums to the service's total of samples, so a count over its exposure is a gCPU at the average mix of
    requests.
    """

    groups: Groups
    direct: Floats  # the exposure of the stacks that are in the group itself
    overall: Floats  # the traffic of the group and its subgroups together
    weights: Floats  # what a sample of each stack adds to its group's `direct`

    def exposure(self, samples: Floats) -> Floats:
        """Return the exposure per bin of series that have these numbers of samples in each group.

        It is the mean of the groups' traffic, weighted by those numbers.
        """
        exposure: Floats = proportions(samples) @ self.direct
        return exposure

    def extended_to(self, stacks: StackTable, fitted_rows: Ints) -> "Traffic":
        """Return this estimate for a larger table, whose `fitted_rows` are the stacks that it was fitted to.

        The other stacks join the group of their entry point, with a weight of 0.
        """
        group, weights = self.groups.place(stacks), np.zeros(len(stacks))
        group[fitted_rows], weights[fitted_rows] = self.groups.of_stack, self.weights
        return replace(self, groups=replace(self.groups, of_stack=group), weights=weights)

    def restricted_to(self, rows: Ints, old: StackTable, new: StackTable) -> "Traffic":
        """Return this estimate for the table `new`, which holds only these `rows` of `old` and numbers frames anew.

        `new` must still have the frame of every entry point.
        """
        groups = self.groups

        def renumbered(frame: int) -> int:
            return frame if frame == NO_CALLER else new.number[old.frames[frame]]

        entry = np.array([renumbered(frame) for frame in groups.entry.tolist()])
        calls = frozenset((renumbered(caller), renumbered(callee)) for caller, callee in groups.entry_calls)
        return replace(
            self, groups=Groups(groups.of_stack[rows], groups.parent, entry, calls), weights=self.weights[rows]
        )


def proportions(samples: Floats) -> Floats:
    """Return each row divided by its sum. A row of zeros stays so."""
    return ratio(samples, samples.sum(axis=-1, keepdims=True))


def plain_traffic(stacks: Sized, bins: Bins) -> Traffic:
    """Return traffic with a single group whose exposure is each bin's total, so that every series is plain gCPU."""
    groups = Groups(np.zeros(len(stacks), int), np.array([0]), np.array([-1]), frozenset())
    return Traffic(groups, bins.totals[None], bins.totals[None], np.zeros(len(stacks)))


def fit_traffic(stacks: StackTable, counts: sparse.csc_array, bins: Bins) -> Traffic:
    """Find the entry points, and return the traffic of each. `counts` is stacks by bins."""
    blocks = in_blocks(counts)
    # The native frames under one Python function change together, so they count as that function.
    function_of = deepest_frame(stacks, np.array([is_python(frame) for frame in stacks.frames]))
    return weigh_traffic(find_groups(stacks, blocks, function_of), function_of, counts, blocks, bins)


def to_blocks(bins: int) -> sparse.csc_array:
    """Return the matrix of bins by blocks that sums them into the blocks of time on which the traffic is fitted."""
    return indicator(np.arange(bins) * min(_BLOCKS, bins) // bins).T.tocsc()


def in_blocks(counts: sparse.csc_array) -> Floats:
    blocks: Floats = (counts @ to_blocks(counts.shape[1])).toarray(order="C")
    return blocks


def weigh_traffic(groups: Groups, function_of: Ints, counts: sparse.csc_array, blocks: Floats, bins: Bins) -> Traffic:
    """Return the traffic of these groups, given each stack's function, and its counts in bins and in blocks.

    A group's traffic is the sum of its stacks' counts under the weights of `_robust_weights`. A dispatcher that has
    little work of its own takes the summed traffic of its entry points instead.
    """
    size, functions = len(groups.parent), int(function_of.max()) + 1
    keys, pair_of = np.unique(groups.of_stack * functions + function_of, return_inverse=True)
    weights = _robust_weights(indicator(pair_of) @ blocks, keys // functions, size)
    weighted = (indicator(groups.of_stack, size, weights[pair_of]) @ counts).toarray()
    shape = ratio(weighted, weighted.sum(axis=1, keepdims=True))

    own = np.bincount(groups.of_stack, blocks.sum(axis=1), size)
    summed = shape * own[:, None]
    for group in range(size - 1, 0, -1):
        summed[groups.parent[group]] += summed[group]
    whole = summed.sum(axis=1, keepdims=True)
    overall = ratio(summed, whole)
    follows_others, samples = own < TUNING.traffic.least_direct * whole[:, 0], bins.totals.sum()
    direct = np.where(follows_others[:, None], overall, shape)
    scale = ratio(samples * ~follows_others, weighted.sum(axis=1))
    return Traffic(groups, direct * samples, overall * samples, weights[pair_of] * scale[groups.of_stack])


def deepest_frame(stacks: StackTable, is_wanted: Mask) -> Ints:
    """Return for each stack its deepest frame that the mask over frames admits, or its leaf if there is none."""
    deepest = stacks.deepest(is_wanted[stacks.flat])
    return np.where(deepest >= 0, stacks.flat[deepest], stacks.leaf)


def _robust_weights(counts: Floats, group: Ints, groups: int) -> Floats:
    """Return a weight for each function's samples in its group's traffic, by iteratively reweighted least squares.

    `counts` is functions by blocks of time, and `group` is each function's group. A round compares each function with
    the weighted sum of the others in its group. Its weight then falls with the Pearson dispersion of its residuals, and
    with their largest CUSUM statistic, which is high if its cost has stepped.
    """
    totals = counts.sum(axis=1)
    weights: Floats = 1 / (1 + totals / (TUNING.traffic.saturation * counts.shape[1]))
    # A small group has no majority, so there the function whose raw counts drift least is trusted.
    drift = np.abs(running(counts / totals[:, None] - 1 / counts.shape[1])).max(axis=1)
    trust = np.where(np.bincount(group)[group] < TUNING.traffic.least_majority, 1 / (drift + 1e-3) ** 2, 1)
    for _ in range(_ROUNDS):
        # Leave one out, or a function with most of the weight would always agree with the estimate.
        others = (indicator(group, groups, weights) @ counts)[group] - weights[:, None] * counts
        expected = totals[:, None] * ratio(others, others.sum(axis=1, keepdims=True))
        dispersion = np.maximum(((counts - expected) ** 2 / (expected + 1)).mean(axis=1), 1)
        so_far = running(expected)[:, 1:-1]
        steps = running(counts - expected)[:, 1:-1] ** 2 / (so_far * (1 - so_far / totals[:, None]) + 1)
        step = steps.max(axis=1, initial=0) / dispersion
        weights = trust / (dispersion * (1 + (step / TUNING.traffic.step_scale) ** 2))
        weights /= np.bincount(group, weights * totals, groups)[group] / np.bincount(group, totals, groups)[group]
    return weights


def indicator(labels: Ints, size: int | None = None, weights: Floats | None = None) -> sparse.csc_array:
    """Return the sparse one-hot matrix of labels by items: `indicator(labels) @ x` sums the rows of `x` by label.

    `size` is the number of labels, and `weights` replace the ones.
    """
    values = np.ones(len(labels)) if weights is None else weights
    starts = np.arange(len(labels) + 1, dtype=np.int32)  # 64-bit indices would spread to every product
    return sparse.csc_array((values, labels.astype(np.int32), starts), (size or labels.max() + 1, len(labels)))
