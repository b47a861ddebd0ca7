"""Measures the whole service's cost per request, which other hardware and busy neighbours move as well."""

from typing import NamedTuple

import numpy as np

from perfsift.core.model import Floats, Mask
from perfsift.detect.release.blocks import CONTROL, RELEASE, Blocks
from perfsift.detect.release.rates import Periods, Rates, as_sets, compare_levels
from perfsift.detect.release.sequential import Estimate
from perfsift.stats.arrays import ratio

_SAME_HOSTS = 0.8  # of a side's samples
_MEDIAN_ERROR = 1.86  # the standard error of a normal sample's median, in median absolute deviations over root n


class HostEffect(NamedTuple):
    """What comparing each host with itself does to the log ratio of two revisions' costs."""

    correction: float = 0
    variance: float = 0
    is_confounded: bool = False  # the revisions ran on different hosts, whose speeds are not known


def even_change(blocks: Blocks, rates: Rates, rows: Mask, periods: Periods) -> Estimate:
    """Return the cost per request of the stacks `rows`, where 1 is the level before.

    A canary is measured against the control block by block, so what happens to both cancels.
    """
    samples, exposure = as_sets(rows) @ rates.counts, rates.expected(as_sets(rows))
    if blocks.is_side_by_side:
        exposure = exposure * np.where(blocks.beside >= 0, ratio(samples, exposure)[:, blocks.beside], 0)
        periods = periods._replace(quiet=periods.quiet[1:])
    return _relative(compare_levels(samples * (exposure > 0), exposure, np.zeros_like(samples), periods))


def load_change(blocks: Blocks, periods: Periods) -> Estimate:
    """Return the cost per second of both revisions together, where 1 is the level before the release began."""
    cost = blocks.totals * blocks.worth
    cost = cost + np.where((blocks.side == RELEASE) & (blocks.beside >= 0), cost[blocks.beside], 0)
    before = periods.quiet[0] & (blocks.starts + blocks.width <= blocks.observed[RELEASE].began)
    samples, own = (cost / blocks.worth)[None], Periods(before, periods.after, (before, periods.after))
    return _relative(compare_levels(samples, 1 / blocks.worth[None], np.zeros_like(samples), own))


def _relative(levels: Estimate) -> Estimate:
    after = np.where(levels.before > 0, ratio(levels.after, levels.before), 1)
    return Estimate(np.ones(1), after, ratio(levels.error, levels.before))


def host_effect(blocks: Blocks, periods: Periods) -> HostEffect:
    """Compare each host that ran both revisions with itself, and take their median, which one neighbour cannot move.

    For a canary it is a difference in differences: the hosts that kept the control show what time alone did.
    """
    hosts = sorted({host for revision in blocks.observed for host in revision.host_counts})
    if len(hosts) < 2:
        return HostEffect()
    cost = np.array([blocks.joined(lambda revision: revision.host_counts, host) for host in hosts]) * blocks.worth
    work = np.array([blocks.joined(lambda revision: revision.host_requests, host) for host in hosts])
    before, after, (history, _) = periods
    if not work.any():
        sums = np.array([cost @ before, cost @ after])
        common = ratio(sums @ sums.all(axis=0), sums.sum(axis=1))
        return HostEffect(is_confounded=bool(common[1] < _SAME_HOSTS))
    if blocks.is_side_by_side:
        stayed = (work @ before) > 0
        level = ratio(cost[stayed].sum(axis=0), work[stayed].sum(axis=0)) * (blocks.side == CONTROL)
        work = work * np.where(blocks.beside >= 0, level[blocks.beside], 0)
    cost = cost * (work > 0)
    old, new = (ratio(cost @ period, work @ period) for period in (history, after))
    if blocks.is_side_by_side:
        old = np.where(stayed, ratio(cost @ before, work @ before), old)
    if not (is_paired := (old > 0) & (new > 0)).any():
        return HostEffect(is_confounded=True)
    changes = np.log(new[is_paired] / old[is_paired])
    pooled = np.log(_level(cost, work, after) / _level(cost, work, before))
    middle = np.median(changes)
    variance = (_MEDIAN_ERROR * np.median(np.abs(changes - middle))) ** 2 / len(changes)
    return HostEffect(float(middle - pooled), float(variance))


def _level(cost: Floats, work: Floats, period: Mask) -> float:
    return float((cost @ period).sum() / (work @ period).sum())
