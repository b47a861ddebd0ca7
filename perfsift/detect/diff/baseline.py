"""What did not change between two profiles, and how far any set of stacks strays from it.

Shares are relative, so the sides are brought to one scale by the subroutines that agree with each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.call_tree import Contrast
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import block_length, dispersion, rise_score

LEAST_SAMPLES = 10  # on both sides together: fewer can show nothing

# How much a subroutine's cost differs between two runs of one program, beyond the noise of counts.
_LEAST_SPREAD, _FLEET_SPREAD, _MOST_SPREAD = 0.05, 0.01, 0.2
_LEAST_DISPERSION = 1.25  # a moment in which the machine is busy hits whatever runs then
_LEAST_WITNESSES = 6
_FULL_VOTE = 20  # samples
_MOST_PROPOSALS = 100
_AGREES = 3.0
_LEAST_BLOCKS = 12


def scores_at(counts: Floats, scale: Floats | float, wobble: float) -> Floats:
    """The standard scores of counts, sides first, if AFTER should have `scale` times the samples of BEFORE."""
    information = counts.sum(axis=0) * scale / (1 + scale) ** 2
    before, after, scale = np.broadcast_arrays(counts[0], counts[1], scale)
    scores: Floats = rise_score(before, np.ones(before.shape), after, scale) / np.sqrt(
        _LEAST_DISPERSION + information * wobble
    )
    return scores


def agreeing(counts: Floats, wobble: float) -> tuple[Mask, float]:
    """The subroutines that share the scale that most of them have, and that scale. A heavy one has one vote too.

    A tie goes to the scale at which both sides did the same work, and then to the one that shows a slowdown.
    """
    least, agree = counts.min(axis=0), np.zeros(counts.shape[1], bool)
    voters = np.flatnonzero(least)
    if not len(voters):
        return agree, float(ratio(counts[1].sum(), counts[0].sum())) or 1.0
    theirs, proposers = counts[:, voters], np.argsort(-least, kind="stable")[: min(len(voters), _MOST_PROPOSALS)]
    scales = np.sort(counts[1, proposers] / counts[0, proposers])
    votes = np.minimum(theirs.sum(axis=0) / _FULL_VOTE, 1)
    support = np.exp(-(scores_at(theirs[:, None], scales[:, None], wobble) ** 2) / 8) @ votes
    support += 0.2 * np.exp(-((np.log(scales) / 0.2) ** 2)) - np.linspace(0, 0.1, len(scales))
    scale = float(scales[support.argmax()])
    for _ in range(2):
        if (near := (np.abs(scores_at(counts, scale, wobble)) < _AGREES) & (least > 0)).any():
            agree, scale = near, float(counts[1, near].sum() / counts[0, near].sum())
    return agree, scale


def least_wobble(sides: TwoSides) -> float:
    return float(max(_LEAST_SPREAD**2 / sides.sources, _FLEET_SPREAD**2))


@dataclass(frozen=True, eq=False)
class Baseline:
    sides: TwoSides
    group: Ints  # for each stack: those of one group had the same traffic
    steady: Mask
    scales: Floats  # for each group, AFTER's samples for each of BEFORE's
    wobble: float  # the variance of a subroutine's log ratio, beyond that of its counts

    @classmethod
    def of(cls, sides: TwoSides, group: Ints) -> Self:
        members = [sides.by_owner(group == one) for one in range(group.max() + 1)]
        wobble = least_wobble(sides)
        wobble = _wobble(members, [agreeing(counts, wobble)[1] for counts in members], wobble)
        agree, scales = map(np.array, zip(*(agreeing(counts, wobble) for counts in members), strict=True))
        return cls(sides, group, agree[group, sides.tree.owner], scales, wobble)

    @cached_property
    def contrast(self) -> Contrast:
        """Both shares are of BEFORE's CPU, at BEFORE's traffic."""
        (before, after), scale = self.sides.counts, self.scales[self.group]
        share, total = scale / (1 + scale), before + after
        shares = before / before.sum(), after / scale / before.sum()
        return Contrast(*shares, after - total * share, total * share * (1 - share), self.wobble, 1)


class Tests:
    """Tests each set of stacks against the steady ones outside it, group by group (Mantel and Haenszel, 1959)."""

    def __init__(self, baseline: Baseline, sets: sparse.csr_array) -> None:
        self._baseline, self._size, groups = baseline, sets.shape[0], len(baseline.scales)
        members = sets.tocoo()
        keys, cell = np.unique(members.row.astype(int) * groups + baseline.group[members.col], return_inverse=True)
        self._cells = sparse.csr_array((members.data, (cell, members.col)), shape=(len(keys), sets.shape[1]))
        self._set, self._group = np.divmod(keys, groups)
        self._dispersion = self._dispersion_over_time(sets)

    @classmethod
    def of(cls, baseline: Baseline, rows: Mask) -> Self:
        return cls(baseline, sparse.csr_array(rows[None].astype(float)))

    def scores(self, alive: Mask) -> tuple[Floats, Floats]:
        """Each set's standard score; and how well it fits, which is that score by the noise of counts alone."""
        own, others = self._counts(alive)
        both, samples = own + others, own.sum(axis=0) * others.all(axis=0)
        share, rest = ratio(both[1], both.sum(axis=0)), ratio(others.sum(axis=0), both.sum(axis=0))
        before, after = (self._sum(side * (samples > 0)) for side in own)
        information = self._sum(samples * share * (1 - share) * rest)
        fit = rise_score(before, self._sum(samples * (1 - share)), after, self._sum(samples * share))
        fit *= np.sqrt(ratio(self._sum(samples * share * (1 - share)), information))
        variance = _LEAST_DISPERSION * self._dispersion + information * self._baseline.wobble
        return fit / np.sqrt(variance), fit

    def sizes(self, alive: Mask) -> tuple[Floats, Floats, Floats]:
        """Each set's share before and after, and the standard error of their difference."""
        baseline, (own, others) = self._baseline, self._counts(alive)
        scale = np.where(others.all(axis=0), ratio(others[1], others[0]), baseline.scales[self._group])
        later = own[1] / scale
        before, after = self._sum(own[0]), self._sum(later)
        counting = self._sum(own[0] + later / scale + later**2 * (1 / np.maximum(others, 1)).sum(axis=0))
        variance = _LEAST_DISPERSION * self._dispersion * counting + after**2 * baseline.wobble
        total = baseline.sides.counts[0].sum()
        return before / total, after / total, np.sqrt(variance) / total

    def _counts(self, alive: Mask) -> tuple[Floats, Floats]:
        """Sides by cells: a set's samples in a group, and the other steady samples there."""
        baseline = self._baseline
        counts = baseline.sides.counts * alive
        steady = counts * baseline.steady
        whole = np.array([np.bincount(baseline.group, side) for side in steady])
        return (self._cells @ counts.T).T, whole[:, self._group] - (self._cells @ steady.T).T

    def _sum(self, by_cell: Floats) -> Floats:
        return np.bincount(self._set, by_cell, self._size)

    def _dispersion_over_time(self, sets: sparse.csr_array) -> Floats:
        """Some code is noisier than the rest, and the history shows how much so over stretches like these."""
        baseline, sides = self._baseline, self._baseline.sides
        if sides.history is None or sides.unchanged < _LEAST_BLOCKS:
            return np.ones(self._size)
        blocks = sides.history[:, : sides.unchanged]
        traffic = ((np.arange(len(baseline.scales))[:, None] == baseline.group) * baseline.steady) @ blocks
        weights = ratio(self._cells @ blocks.sum(axis=1), traffic.sum(axis=1)[self._group])
        mix = sparse.csr_array((weights, (self._set, self._group)), shape=(self._size, len(traffic)))
        length = block_length(blocks.shape[1], sides.compared)
        usual = dispersion(running(sets @ blocks), running(mix @ traffic), length)
        # What lies beyond Poisson's noise weighs less on a side with a small part of the fleet, such as a canary.
        busier = 2 / (1 / sides.counts.sum(axis=1)).sum() / sides.compared / blocks.sum(axis=0).mean()
        found: Floats = 1 + (usual - 1) * busier
        return found


def _wobble(members: list[Floats], scales: list[float], least: float) -> float:
    """The least variance at which the median subroutine has moved no more than chance would have it."""
    counts, scale = np.hstack(members), np.repeat(scales, members[0].shape[1])
    busiest = np.argsort(-counts.min(axis=0), kind="stable")[: np.count_nonzero(counts.min(axis=0) >= LEAST_SAMPLES)]
    if len(busiest) < _LEAST_WITNESSES:
        return least
    busiest = busiest[: max(4 * _LEAST_WITNESSES, len(busiest) // 4)]
    allowed = 0.675 + 0.8 / np.sqrt(len(busiest))  # the median of a normal's magnitude, and its standard error
    for wobble in np.geomspace(least, _MOST_SPREAD**2, 24).tolist():
        if np.median(np.abs(scores_at(counts[:, busiest], scale[busiest], wobble))) <= allowed:
            break
    return float(wobble)
