"""Decides what each stack is measured against: its endpoint's requests or, without those, the code around it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from perfsift.core.frames import same_file, split_frame
from perfsift.core.model import Floats, Mask
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.release.blocks import RELEASE, Blocks
from perfsift.detect.release.rates import Periods, Rates
from perfsift.detect.release.suspects import Code, Suspect, covered_endpoints, find_suspects, is_whole_endpoint
from perfsift.stats.arrays import ratio

_FULL_VOTE = 200  # samples: an endpoint with fewer has less say in what the common factor is
_DEPARTS = 3.0, 0.03  # standard errors, and a log ratio on top, from which an endpoint is not among the unchanged


@dataclass(frozen=True, eq=False)
class Model:
    """The null hypothesis of a check, with the suspects that were set apart from it."""

    suspects: Sequence[Suspect]
    unexplained: Mask  # the stacks of no suspect, without those of endpoints that only one side served
    counted: Mask  # for each endpoint
    functions: Rates  # which allows for an even change of the endpoint
    endpoints: Rates  # per request; for an endpoint that is not counted, against the samples of the others
    entry_points: Sequence[Suspect]  # what passes for endpoints where the samples have no labels
    edited: Collection[str]  # the sampled functions that the release's commits changed

    @classmethod
    def of(cls, blocks: Blocks, periods: Periods, code: Code) -> Self:
        work = _counted_work(blocks, periods)
        counted, group = np.asarray(work.any(axis=1)), blocks.endpoint.copy()
        found = find_suspects(blocks, periods, work, code)
        edited = {touch.frame for touch in code.touches(blocks.tree.stacks.frames)}
        suspects = [suspect for suspect in found if _is_in_code(blocks, suspect, counted, edited, code.top_levels)]
        traffic = [suspect for suspect in found if suspect.difference.kind == "traffic"]
        entry_points = traffic if len(blocks.endpoints) == 1 else []
        for number, (_, rows) in enumerate(entry_points, 1):
            group[rows] = number
        size = len(work) + len(entry_points)
        work, is_counted = np.pad(work, ((0, len(entry_points)), (0, 0))), np.pad(counted, (0, len(entry_points)))

        sides = np.array([indicator(group, size) @ (blocks.counts @ period) for period in periods[:2]])
        served = np.asarray(np.where(is_counted, [work @ period for period in periods[:2]], sides).all(axis=0))
        unexplained = served[group] & ~np.any([np.zeros(len(group), bool), *(rows for _, rows in suspects)], axis=0)
        own = indicator(group, size, unexplained.astype(float)) @ blocks.counts
        if counted[1:].any():
            usual = is_counted & (np.arange(size) > 0) & ~_departing(own, work, periods)
            common = _common_work(own, work, usual, periods)
            # An endpoint's own samples show the machines' speed too, which `Rates` must not count twice.
            is_own_measure = ~usual & (np.arange(size) > 0)
            own, rest = ratio(own, ratio(own[usual].sum(axis=0), common)), np.where(is_counted[:, None], work, common)
        else:
            usual = is_own_measure = np.ones(size, bool)
            common, rest = work[0] if counted[0] else 1 / blocks.worth, own.sum(axis=0)
        is_own_measure = is_own_measure & (own @ periods.before > 0) & (own @ periods.after > 0)
        counts, per_request = blocks.counts * served[group, None], np.where(is_counted[:, None], work, common)
        endpoints = Rates(counts, blocks.tree.owner, group, per_request, unexplained & usual[group], periods)
        functions = replace(endpoints, work=np.where(is_own_measure[:, None], own, rest)).with_spread()
        endpoints = replace(endpoints, spread=functions.spread)
        return cls(suspects, unexplained, counted, functions, endpoints, entry_points, edited)


def _counted_work(blocks: Blocks, periods: Periods) -> Floats:
    """Return the requests by endpoint and block, in units that allow for each side's rate of sampling.

    Code outside every endpoint may run for each request, or by the clock. It is given whichever grew more.
    """
    work = blocks.requests / blocks.worth
    if not all((work @ period).any() for period in periods[:2]):
        return np.zeros_like(work)
    if work[1:].any():
        work[0] = blocks.all_requests / blocks.worth
        before, after = (blocks.all_requests[period].mean() for period in periods[:2])
        work[0, blocks.side == RELEASE] *= 1 if blocks.is_side_by_side else max(before / after, 1)
    return work


def _is_in_code(
    blocks: Blocks, suspect: Suspect, counted: Mask, edited: Collection[str], top_levels: Collection[str]
) -> bool:
    """Return whether a difference is a function's, and not that of its endpoint or of its traffic."""
    difference, rows = suspect
    if difference.kind == "traffic":
        return False
    if difference.moved:
        return True
    if (covered_endpoints(blocks, rows) & ~counted).any():  # more requests would look the same
        file = split_frame(difference.subroutine)[1]
        return difference.subroutine in edited or any(same_file(file, other) for other in top_levels)
    return not is_whole_endpoint(blocks, suspect)


def _departing(own: Floats, work: Floats, periods: Periods) -> Mask:
    """Return the groups whose cost per request changed by another factor than that of most.

    The common factor is their weighted median, with one more vote for no change, and of two middles the lower.
    """
    samples, served = (np.array([values @ period for period in periods[:2]]) for values in (own, work))
    is_known = (samples * served > 0).all(axis=0)
    is_known[0] = False
    if not is_known.any():
        return np.zeros(len(own), bool)
    levels = np.log(np.where(is_known, ratio(samples, served), 1))
    changes, errors = levels[1] - levels[0], np.sqrt(ratio(1, samples).sum(axis=0))
    votes = np.append(np.minimum(samples.min(axis=0) / _FULL_VOTE, 1) * is_known, 0)
    votes[-1], order = votes.max(), np.argsort(np.append(changes, 0), kind="stable")
    middle = np.append(changes, 0)[order][np.searchsorted(votes[order].cumsum(), votes.sum() / 2 - 1e-9)]
    nearest = np.argmin(np.where(is_known, np.abs(changes - middle) + errors, np.inf))
    allowed = _DEPARTS[0] * np.hypot(errors, errors[nearest]) + _DEPARTS[1]
    departs: Mask = is_known & (np.abs(changes - changes[nearest]) > allowed)
    return departs


def _common_work(own: Floats, work: Floats, usual: Mask, periods: Periods) -> Floats:
    """Return the samples that the unchanged endpoints' requests should have taken in each block."""
    both = periods.before | periods.after
    common: Floats = (ratio(own @ both, work @ both) * usual) @ work
    return common
