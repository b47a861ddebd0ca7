"""The baseline of a comparison: how many samples AFTER has for each of BEFORE's in code that did not change.

Two profiles differ in length and rate, and one slower function lowers the share of all others. So they are normalised
by the ratio that most functions agree on, much as RNA-seq libraries are by their size factors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.call_tree import Contrast
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.diff.two_sides import TwoSides
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import block_length, dispersion, rise_score

LEAST_SAMPLES = 10  # on both sides together: fewer can show nothing

_LEAST_FUNCTIONS = 6  # to estimate the overdispersion from
_LEAST_CALLS = 20  # to estimate the size of clumps from
_MOST_PROPOSALS = 100  # the functions whose own ratios are tried as the mode
_LEAST_BLOCKS = 12  # of history, to estimate a dispersion from


def ratio_scores(counts: Floats, scale: Floats | float, overdispersion: float) -> Floats:
    """Return z-scores for the hypothesis that AFTER has `scale` times the samples of BEFORE; positive if it has more.

    `counts[0]` is BEFORE and `counts[1]` AFTER. It is the likelihood-ratio test for two Poisson rates, with
    `overdispersion` added to the variance of the log ratio.
    """
    information = counts.sum(axis=0) * scale / (1 + scale) ** 2
    before, after, scale = np.broadcast_arrays(counts[0], counts[1], scale)
    scores: Floats = rise_score(before, np.ones(before.shape), after, scale) / np.sqrt(
        TUNING.diff.least_dispersion + information * overdispersion
    )
    return scores


def modal_ratio(counts: Floats, overdispersion: float) -> tuple[Mask, float]:
    """Return a mask of the functions that did not change, and their common ratio of AFTER's samples to BEFORE's.

    The ratio is a robust mode of the functions' log ratios: the peak of a kernel density whose bandwidth is each
    function's own noise, refined by pooling those within a few standard errors. Unlike a ratio of totals, it gives
    a heavy function no more say than a light one. A tie goes to a ratio near 1, and then to the lower, which shows a
    slowdown. `counts` is sides by functions.
    """
    least, agree = counts.min(axis=0), np.zeros(counts.shape[1], bool)
    on_both_sides = np.flatnonzero(least)
    if not len(on_both_sides):
        return agree, float(ratio(counts[1].sum(), counts[0].sum())) or 1.0
    common, proposers = (
        counts[:, on_both_sides],
        np.argsort(-least, kind="stable")[: min(len(on_both_sides), _MOST_PROPOSALS)],
    )
    scales = np.sort(counts[1, proposers] / counts[0, proposers])
    weights = np.minimum(common.sum(axis=0) / TUNING.diff.full_weight, 1)
    density = np.exp(-(ratio_scores(common[:, None], scales[:, None], overdispersion) ** 2) / 8) @ weights
    density += 0.2 * np.exp(-((np.log(scales) / 0.2) ** 2)) - np.linspace(0, 0.1, len(scales))
    scale = float(scales[density.argmax()])
    for _ in range(2):
        if (
            near := (np.abs(ratio_scores(counts, scale, overdispersion)) < TUNING.diff.agrees_score) & (least > 0)
        ).any():
            agree, scale = near, float(counts[1, near].sum() / counts[0, near].sum())
    return agree, scale


def least_overdispersion(sides: TwoSides) -> float:
    """Return the variance of a log ratio that is always assumed beyond Poisson noise. It falls with more hosts."""
    return float(max(TUNING.diff.least_spread**2 / sides.sources, TUNING.diff.fleet_spread**2))


@dataclass(frozen=True, eq=False)
class Baseline:
    """The null hypothesis of a comparison: the ratio of samples in unchanged code, and the noise around it."""

    sides: TwoSides
    group: Ints  # for each stack: those of one group had the same traffic
    steady: Mask  # the stacks whose owner agrees with its group's scale
    scales: Floats  # for each group, AFTER's samples for each of BEFORE's
    overdispersion: float  # the variance of a subroutine's log ratio, beyond that of its counts

    @classmethod
    def of(cls, sides: TwoSides, group: Ints) -> Self:
        """Estimate each traffic group's modal ratio, then the overdispersion around those, then the ratios again."""
        members = [sides.by_owner(group == number) for number in range(group.max() + 1)]
        overdispersion = least_overdispersion(sides)
        overdispersion = _overdispersion(
            members, [modal_ratio(counts, overdispersion)[1] for counts in members], overdispersion
        )
        agree, scales = map(np.array, zip(*(modal_ratio(counts, overdispersion) for counts in members), strict=True))
        return cls(sides, group, agree[group, sides.tree.owner], scales, overdispersion)

    @cached_property
    def contrast(self) -> Contrast:
        """Each stack's shares and score-test terms. Both shares are of BEFORE's total, with AFTER scaled to it."""
        (before, after), scale = self.sides.counts, self.scales[self.group]
        share, total = scale / (1 + scale), before + after
        shares = before / before.sum(), after / scale / before.sum()
        return Contrast(*shares, after - total * share, total * share * (1 - share), self.overdispersion, 1)


class StratifiedTest:
    """Tests stack sets for a change, each against the unchanged stacks outside it.

    It is stratified by traffic group, after Mantel and Haenszel (1959), so a change in the mix of requests is no
    difference. `sets` has a row for each set and a column for each stack.
    """

    def __init__(self, baseline: Baseline, sets: sparse.csr_array) -> None:
        self._baseline, self._size, groups = baseline, sets.shape[0], len(baseline.scales)
        members = sets.tocoo()
        keys, stratum = np.unique(members.row.astype(int) * groups + baseline.group[members.col], return_inverse=True)
        self._strata = sparse.csr_array((members.data, (stratum, members.col)), shape=(len(keys), sets.shape[1]))
        self._set, self._group = np.divmod(keys, groups)
        self._dispersion = self._dispersion_over_time(sets)

    @classmethod
    def of(cls, baseline: Baseline, rows: Mask) -> Self:
        """Return the test of a single stack set."""
        return cls(baseline, sparse.csr_array(rows[None].astype(float)))

    def scores(self, unexplained: Mask) -> tuple[Floats, Floats]:
        """Return each set's z-score with overdispersion, and without it, counting only the `unexplained` stacks.

        The first decides significance. The second says which set fits best, as it does not level off for heavy sets.
        """
        own, others = self._counts(unexplained)
        both, samples = own + others, own.sum(axis=0) * others.all(axis=0)
        share, rest = ratio(both[1], both.sum(axis=0)), ratio(others.sum(axis=0), both.sum(axis=0))
        before, after = (self._sum(side * (samples > 0)) for side in own)
        information = self._sum(samples * share * (1 - share) * rest)
        fit = rise_score(before, self._sum(samples * (1 - share)), after, self._sum(samples * share))
        fit *= np.sqrt(ratio(self._sum(samples * share * (1 - share)), information))
        variance = TUNING.diff.least_dispersion * self._dispersion + information * self._baseline.overdispersion
        return fit / np.sqrt(variance), fit

    def sizes(self, unexplained: Mask) -> tuple[Floats, Floats, Floats]:
        """Return each set's share before and after, both of BEFORE's total, and the standard error of the change."""
        baseline, (own, others) = self._baseline, self._counts(unexplained)
        scale = np.where(others.all(axis=0), ratio(others[1], others[0]), baseline.scales[self._group])
        later = own[1] / scale
        before, after = self._sum(own[0]), self._sum(later)
        counting = self._sum(own[0] + later / scale + later**2 * (1 / np.maximum(others, 1)).sum(axis=0))
        variance = TUNING.diff.least_dispersion * self._dispersion * counting + after**2 * baseline.overdispersion
        total = baseline.sides.counts[0].sum()
        return before / total, after / total, np.sqrt(variance) / total

    def _counts(self, unexplained: Mask) -> tuple[Floats, Floats]:
        """Return the samples of each set, and those of its controls, as two arrays of sides by strata.

        A stratum is one set in one traffic group. Its controls are the group's unchanged stacks outside the set.
        """
        baseline = self._baseline
        counts = baseline.sides.counts * unexplained
        steady = counts * baseline.steady
        whole = (indicator(baseline.group) @ steady.T).T
        return (self._strata @ counts.T).T, whole[:, self._group] - (self._strata @ steady.T).T

    def _sum(self, by_stratum: Floats) -> Floats:
        return np.bincount(self._set, by_stratum, self._size)

    def _dispersion_over_time(self, sets: sparse.csr_array) -> Floats:
        """Return how many times the Poisson variance each set has had in the service's history; 1 without a history.

        Some code is noisier than the rest. It is measured over stretches of time as long as the sides.
        """
        baseline, sides = self._baseline, self._baseline.sides
        if sides.history is None or sides.unchanged < _LEAST_BLOCKS:
            return np.ones(self._size)
        blocks = sides.history[:, : sides.unchanged]
        traffic = indicator(baseline.group, len(baseline.scales), baseline.steady.astype(float)) @ blocks
        weights = ratio(self._strata @ blocks.sum(axis=1), traffic.sum(axis=1)[self._group])
        mix = sparse.csr_array((weights, (self._set, self._group)), shape=(self._size, len(traffic)))
        length = block_length(blocks.shape[1], sides.compared)
        usual = dispersion(running(sets @ blocks), running(mix @ traffic), length)
        # What lies beyond Poisson's noise weighs less on a side with a small part of the fleet, such as a canary.
        busier = 2 / (1 / sides.counts.sum(axis=1)).sum() / sides.compared / blocks.sum(axis=0).mean()
        found: Floats = 1 + (usual - 1) * busier
        return found


def clump_size(sides: TwoSides, group: Ints) -> float:
    """Return how many samples, at least, are worth one: a rare call that lasts is sampled many times in a row.

    It is the dispersion in how functions' own samples divide among their callers, by the lighter calls' median z-score.
    A function that got slower does not change that.
    """
    stacks = sides.tree.stacks
    is_common, caller = sides.by_frame(stacks).min(axis=0) > 0, stacks.caller_at[stacks.offsets[1:] - 1]
    rows = np.flatnonzero(is_common[stacks.leaf] & is_common[caller])

    def totals(*keys: Ints) -> tuple[Floats, Ints]:
        key_of = np.unique(np.array(keys)[:, rows], axis=1, return_inverse=True)[1]
        return np.array([np.bincount(key_of, side[rows])[key_of] for side in sides.counts]), key_of

    (of_call, call_of), (of_function, _) = totals(group, stacks.leaf, caller), totals(group, stacks.leaf)
    first = np.unique(call_of, return_index=True)[1]
    counts, others = of_call[:, first], (of_function - of_call)[:, first]
    samples = counts.sum(axis=0)
    minor = np.flatnonzero((samples >= LEAST_SAMPLES) & (others.min(axis=0) >= 2 * samples))
    if len(light := minor[np.argsort(samples[minor])[: len(minor) // 2]]) < _LEAST_CALLS:
        return 1
    scores = ratio_scores(counts[:, light], others[1, light] / others[0, light], least_overdispersion(sides))
    return max(float(np.median(np.abs(scores)) / _usual_median(len(light), 3)) ** 2, 1)


def _usual_median(count: int, errors: float) -> float:
    """Return the median magnitude of so many normal variables, plus so many of its standard errors."""
    return float(0.675 + errors * 0.8 / np.sqrt(count))


def _overdispersion(members: list[Floats], scales: list[float], least: float) -> float:
    """Estimate how much functions' log ratios vary beyond Poisson noise, and return that variance.

    It is a method of moments on the median: the least variance, from `least` up, at which the busiest functions' median
    absolute z-score is that of a normal variable. `members` has each group's counts, and `scales` its ratio.
    """
    counts, scale = np.hstack(members), np.repeat(scales, members[0].shape[1])
    busiest = np.argsort(-counts.min(axis=0), kind="stable")[: np.count_nonzero(counts.min(axis=0) >= LEAST_SAMPLES)]
    if len(busiest) < _LEAST_FUNCTIONS:
        return least
    busiest = busiest[: max(4 * _LEAST_FUNCTIONS, len(busiest) // 4)]
    allowed = _usual_median(len(busiest), 1)
    for overdispersion in np.geomspace(least, TUNING.diff.most_spread**2, 24).tolist():
        if np.median(np.abs(ratio_scores(counts[:, busiest], scale[busiest], overdispersion))) <= allowed:
            break
    return float(overdispersion)
