"""Tells the cost of starting (cold caches, a JIT compiler) from a cost that stays."""

import numpy as np

from perfsift.core.model import Floats, Mask
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.release.blocks import CONTROL, CONTROL_START, RELEASE, Blocks
from perfsift.detect.release.rates import Periods
from perfsift.detect.release.sequential import Estimate
from perfsift.stats.arrays import ratio

_STANDS_OUT = 4.0  # a z-score
_BLOCK_NOISE = 0.04  # the relative noise of a block that is assumed beyond Poisson's
_FALLS = 1.5  # a z-score, kept low: it only puts a verdict off until the next look
_NOTABLE_FALL = 0.15  # of the rise
_HALF_LIFE = 2  # of a cost of starting, in lengths of the warm-up
_STAYS = 3.0  # a z-score


def compared_periods(blocks: Blocks, warm_up: int, margin: float) -> Periods:
    """Return the blocks to compare: those after each revision's warm-up, and of a canary only those of one time."""
    control, release = (_warm(blocks, side, warm_up, margin) for side in (CONTROL, RELEASE))
    paired = release & (blocks.beside >= 0) & control[blocks.beside]
    if not blocks.is_side_by_side or not paired.any():
        return Periods(control, release, (control, release))
    return Periods(np.isin(np.arange(len(paired)), blocks.beside[paired]), paired, (control, paired))


def _warm(blocks: Blocks, side: int, warm_up: int, margin: float) -> Mask:
    """Return a revision's blocks without its first `warm_up` seconds, and without any costly ones that follow them.

    A block is costly if some function, or the whole, stands out against the revision's later half. That half stays.
    """
    columns = np.flatnonzero(blocks.side == side)
    later = columns[len(columns) // 2 :]
    by_owner = indicator(blocks.tree.owner) @ blocks.counts
    samples, work = np.vstack([by_owner, blocks.totals]), _work(blocks, later)
    expected = np.outer(ratio(samples[:, later].sum(axis=1), work[later].sum()), work)
    variance = (expected + 1) * (1 + 1 / len(later)) + (_BLOCK_NOISE * expected) ** 2
    excess = samples - expected
    is_costly = ((excess > _STANDS_OUT * np.sqrt(variance)) & (excess > margin * blocks.totals)).any(axis=0)
    is_cold = (is_costly & (np.arange(len(work)) < later[0])) | (blocks.ages < warm_up)
    first = next((column for column in columns.tolist() if not is_cold[column]), columns[-1])
    warm: Mask = (blocks.side == side) & (np.arange(len(work)) >= first)
    return warm


def _work(blocks: Blocks, columns: np.ndarray) -> Floats:
    """Return each block's requests, weighed by what they cost in these `columns`; or else its samples."""
    by_endpoint = indicator(blocks.endpoint, len(blocks.endpoints)) @ blocks.counts
    work: Floats = ratio(by_endpoint[:, columns].sum(axis=1), blocks.requests[:, columns].sum(axis=1)) @ blocks.requests
    return work if work.any() else blocks.totals


def trend_periods(blocks: Blocks, periods: Periods) -> Periods:
    """Return the middle and the last third of the release, with the control as the measure of noise."""
    columns = np.flatnonzero(blocks.side == RELEASE)
    third, every = max(len(columns) // 3, 1), np.arange(len(blocks.side))
    return Periods(np.isin(every, columns[-2 * third : -third]), np.isin(every, columns[-third:]), periods.quiet[:1])


def is_falling(trend: Estimate, rise: Floats) -> Mask:
    """Return for each `rise` whether its `trend` shows it to be on its way down."""
    return -trend.size > np.maximum(_FALLS * trend.error, _NOTABLE_FALL * rise)


def halves(periods: Periods) -> Periods:
    """Return the first and the second half of the release's warm blocks. A cost that fades also looks noisy."""
    is_late = periods.after.cumsum() > periods.after.sum() // 2
    return Periods(periods.after & ~is_late, periods.after & is_late, periods.quiet)


def may_fade(blocks: Blocks, halves: Periods, trend: Estimate, rise: float, warm_up: int) -> bool:
    """Return whether the `trend` between the `halves` leaves room for a rise that is all warm-up.

    The burden of proof is on the rise: it must clearly fall by less than a fading cost of its size would.
    """
    if not halves.before.any():
        return True
    ages = blocks.ages - blocks.ages[halves.before][0]
    early, late = (np.mean(0.5 ** (ages[half] / (_HALF_LIFE * warm_up))) for half in halves[:2])
    fall_if_fading = rise * (early - late) / np.average([early, late], weights=[half.sum() for half in halves[:2]])
    return bool(_STAYS * trend.error[0] - trend.size[0] > fall_if_fading)


def other_baselines(blocks: Blocks, periods: Periods) -> list[Periods]:
    """Return the further comparisons in which a rise must show, for the release to have caused it.

    One is with the control at the same age, as it may have warmed up as slowly. The other is with its last quarter, as
    the rise may have come before the release.
    """
    ages, columns = blocks.ages[periods.after], np.flatnonzero(periods.before)
    same_age = (blocks.side == CONTROL_START) & (blocks.ages >= ages.min()) & (blocks.ages <= ages.max())
    last = np.isin(np.arange(len(blocks.side)), columns[-max(len(columns) // 4, 1) :])
    return [periods._replace(before=before) for before in (same_age, last) if before.any()]
