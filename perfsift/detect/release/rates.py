"""Measures sets of stacks in cost for the same work, against the code that did not change."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.release.sequential import Estimate
from perfsift.stats.arrays import ratio

LEAST_SAMPLES = 10

_LEAST_CONTROLS = 0.02  # of the unchanged samples must lie outside a set, for it to be measured against them
_MOST_CORRELATION = 0.9
_LEAST_FUNCTIONS, _BUSIEST = 6, 24  # from which the spread between runs is estimated
_SPREADS = np.append(0, np.geomspace(0.005, 0.3, 30))


class Periods(NamedTuple):
    """Masks of blocks: the two that are compared, and the stretches of one level each that show the noise."""

    before: Mask
    after: Mask
    quiet: tuple[Mask, ...]


@dataclass(frozen=True, eq=False)
class Rates:
    """A Poisson model: a stack's samples are its cost, times its group's work, times the machines' speed just then.

    The speed is read from the `steady` stacks outside the set that is measured, so it cancels, whatever moved it.
    """

    counts: Floats  # stacks by blocks
    owner: Ints
    group: Ints  # for each stack
    work: Floats  # groups by blocks, in any unit
    steady: Mask
    periods: Periods
    spread: float = 0  # by how much a function's cost differs between two runs, as a relative standard deviation

    @cached_property
    def costs(self) -> Floats:
        """Each stack's samples for a unit of work, over both periods."""
        both = self.periods.before | self.periods.after
        return ratio(self.counts @ both, (self.work @ both)[self.group])

    @cached_property
    def baseline(self) -> Floats:
        """The samples that each stack would have had after, at its cost before. Shares are of their sum."""
        before, after = (self.work @ blocks for blocks in self.periods[:2])
        scaled: Floats = (self.counts @ self.periods.before) * ratio(after, before)[self.group]
        return scaled

    def expected(self, sets: sparse.csr_array) -> Floats:
        """Return each set's samples in each block, if nothing changed but the work."""
        expected: Floats = (sets @ indicator(self.group, len(self.work), self.costs).T) @ self.work
        return expected

    def series(self, sets: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
        """Return each set's samples, its exposure, and the samples of its controls, all by block."""
        inside, whole = sparse.csr_array(sets.multiply(self.steady)), as_sets(self.steady)
        controls = np.maximum(whole @ self.counts - inside @ self.counts, 0)
        controls[controls.sum(axis=1) < _LEAST_CONTROLS * (whole @ self.counts).sum()] = 0
        speed = ratio(controls, self.expected(whole) - self.expected(inside))
        return sets @ self.counts, self.expected(sets) * speed, controls

    def estimate(self, sets: sparse.csr_array, periods: Periods | None = None) -> Estimate:
        """Return each set's shares in two periods, by default its own. A set without controls gets zeros."""
        samples, exposure, controls = self.series(sets)
        levels = compare_levels(samples, exposure, controls, periods or self.periods)
        by_owner = sets @ indicator(self.owner, weights=self.counts.sum(axis=1)).T
        concentration = ratio(by_owner.power(2).sum(axis=1), by_owner.sum(axis=1) ** 2)
        error = np.sqrt(levels.error**2 + self.spread**2 * concentration * levels.before * levels.after)
        scale = self.share_of_level(sets, exposure)
        return Estimate(levels.before * scale, levels.after * scale, error * scale)

    def share_of_level(self, sets: sparse.csr_array, exposure: Floats) -> Floats:
        """Return what turns each set's ratio of samples to `exposure` into a share of the baseline."""
        expected, (before, after, _) = self.expected(sets), self.periods
        return ratio(ratio(exposure @ before, expected @ before) * (expected @ after), self.baseline.sum())

    def with_spread(self) -> Self:
        """Return it with the least spread at which the busiest functions' median z-score is that of noise."""
        sets = sparse.csr_array(indicator(self.owner, weights=self.steady.astype(float)))
        sizes = np.minimum(*(sets @ (self.counts @ blocks) for blocks in self.periods[:2]))
        busiest = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes >= LEAST_SAMPLES), _BUSIEST)]
        if len(busiest) < _LEAST_FUNCTIONS:
            return self
        found = replace(self, spread=0).estimate(sets[busiest])
        errors = np.sqrt(found.error**2 + _SPREADS[:, None] ** 2 * found.before * found.after)
        allowed = 0.675 + 0.8 / np.sqrt(len(busiest))  # the median of a normal's magnitude, and its standard error
        too_small = np.median(ratio(np.abs(found.size), errors), axis=1) > allowed
        return replace(self, spread=float(_SPREADS[min(too_small.sum(), len(_SPREADS) - 1)]))


def as_sets(*rows: Mask) -> sparse.csr_array:
    return sparse.csr_array(np.array(rows, float))


def compare_levels(samples: Floats, exposure: Floats, controls: Floats, periods: Periods) -> Estimate:
    """Return each row's ratio of samples to exposure in two periods, with the standard error of the difference.

    That has the Poisson noise of the samples, that of the `controls` from which the exposure was estimated, and the
    autocorrelated noise that the quiet stretches show beyond those.
    """
    sums, exposures = ([values @ blocks for blocks in periods[:2]] for values in (samples, exposure))
    pooled = ratio(sums[0] + sums[1], exposures[0] + exposures[1])
    extra, inflation = _overdispersion(samples, exposure, controls, periods.quiet)
    variance = np.zeros(len(samples))
    for blocks, total, exposed in zip(periods[:2], sums, exposures, strict=True):
        level = np.maximum(ratio(total, exposed), pooled)  # a count that is low by chance must not look precise
        averaging = np.minimum(inflation * ratio(exposure**2 @ blocks, exposed**2), 1)
        variance += ratio(level, exposed) + level**2 * (ratio(1, controls @ blocks) + extra * averaging)
    is_seen = (exposures[0] > 0) & (exposures[1] > 0)
    before, after = (ratio(total, exposed) * is_seen for total, exposed in zip(sums, exposures, strict=True))
    return Estimate(before, after, np.sqrt(variance) * is_seen)


def _overdispersion(
    samples: Floats, exposure: Floats, controls: Floats, stretches: tuple[Mask, ...]
) -> tuple[Floats, Floats]:
    """Return each row's relative variance in a block beyond Poisson's, and the factor for its autocorrelation.

    Both are moment estimates, the second for a first-order autoregression. Outliers count in full, so code that runs
    in bursts is allowed to.
    """
    squares, products, weight, doubt = np.zeros((4, len(samples)))
    for blocks in (blocks for blocks in stretches if blocks.sum() > 1):
        seen, exposed, length = samples[:, blocks], exposure[:, blocks], blocks.sum()
        expected = exposed * ratio(seen.sum(axis=1), exposed.sum(axis=1))[:, None]
        residuals = (seen - expected) * np.sqrt(length / (length - 1))
        squares += (residuals**2 - expected - ratio(expected**2, controls[:, blocks])).sum(axis=1)
        neighbours = residuals[:, 1:] * residuals[:, :-1]
        products, doubt = products + neighbours.sum(axis=1), doubt + (neighbours**2).sum(axis=1)
        weight += (expected**2).sum(axis=1)
    # Less half its standard error, as Poisson noise alone would make a small excess look strongly correlated.
    correlation = np.clip(ratio(products - np.sqrt(doubt) / 2, squares), 0, _MOST_CORRELATION)
    return ratio(np.maximum(squares, 0), weight), (1 + correlation) / (1 - correlation)
