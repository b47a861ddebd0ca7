"""Describes a significant change: its shares, its cost at full roll-out, its series and the stacks that grew."""

import numpy as np

from perfsift.core.costs import Cost
from perfsift.core.findings import Growth, Trace
from perfsift.core.model import Floats, Mask
from perfsift.core.releases import ReleaseDifference
from perfsift.core.requests import endpoint_name
from perfsift.detect.release.blocks import CONTROL, RELEASE, Blocks
from perfsift.detect.release.rates import Rates, as_sets
from perfsift.detect.release.sequential import Estimate
from perfsift.stats.arrays import ratio

_MOST_STACKS = 100


def described(blocks: Blocks, rates: Rates, rows: Mask, subroutine: str) -> ReleaseDifference:
    """Return the change of the stacks `rows` as a difference of the kind "slower"."""
    estimate, (samples, exposure, _) = rates.estimate(sets := as_sets(rows)), rates.series(sets)
    before, after, error = (float(values[0]) for values in (estimate.before, estimate.after, estimate.error))
    old, new = rates.baseline * rows, rates.counts @ rates.periods.after * rows
    old, new = ratio(old * before, old.sum()), ratio(new * after, new.sum())
    chosen, below = np.flatnonzero(new != old), blocks.tree.containing(blocks.tree.stacks.number.get(subroutine, -1))
    chosen = chosen[np.argsort((old - new)[chosen], kind="stable")[:_MOST_STACKS]]
    return ReleaseDifference(
        "slower",
        subroutine,
        before,
        after,
        error,
        inclusive=max(before, float(ratio(rates.baseline @ below, rates.baseline.sum()))),
        cost=_cost(blocks, rates, new - old),
        growth=tuple(Growth(blocks.tree.stacks[row], float(old[row]), float(new[row])) for row in chosen.tolist()),
        trace=_trace(blocks, rates, ratio(samples, exposure)[0] * rates.share_of_level(sets, exposure)[0]),
    )


def even_rise_described(blocks: Blocks, rates: Rates, change: Estimate, subroutine: str) -> ReleaseDifference:
    """Return the `change` of all the code as a difference of the kind "slower", whose level before is 1."""
    sets, rise = as_sets(rates.steady), float(change.size[0])
    levels = ratio(sets @ rates.counts, rates.expected(sets))[0]
    cost = _cost(blocks, rates, rise * ratio(rates.baseline, rates.baseline.sum()))
    trace = _trace(blocks, rates, ratio(levels, levels[rates.periods.before].mean()))
    return ReleaseDifference(
        "slower", subroutine, 1, 1 + rise, float(change.error[0]), inclusive=1, cost=cost, trace=trace
    )


def rollout_share(blocks: Blocks, period: Mask) -> float:
    """Return the release's part of the work in these of its blocks: by requests if counted, or else by samples."""
    work = blocks.all_requests if blocks.all_requests.any() else blocks.totals * blocks.worth
    beside = blocks.beside[period]
    return float(ratio(work @ period, work @ period + work[beside[beside >= 0]].sum())) or 1.0


def _cost(blocks: Blocks, rates: Rates, added: Floats) -> Cost | None:
    """`added` is each stack's change, as a share of the baseline."""
    after = rates.periods.after
    if not all(revision.worth for revision in blocks.observed):
        return None
    whole = rates.baseline.sum() * blocks.worth[after][0]
    names = list(map(endpoint_name, blocks.endpoints))
    by_endpoint = dict(zip(names, (whole * np.bincount(blocks.endpoint, added, len(names))).tolist(), strict=True))
    release = blocks.observed[RELEASE]
    compared = after[blocks.side == RELEASE]
    requests = {endpoint_name(frame): float(row @ compared) for frame, row in release.requests.items()}
    return Cost.of(by_endpoint, requests, float(after.sum()) * blocks.width * rollout_share(blocks, after))


def _trace(blocks: Blocks, rates: Rates, levels: Floats) -> Trace:
    """The control's series until the release began, and the release's from then on."""
    earlier = (blocks.side == CONTROL) & (blocks.starts < blocks.starts[blocks.side == RELEASE][0])
    shown = (earlier & rates.periods.quiet[0]) | rates.periods.after
    return Trace(tuple(blocks.starts[shown].tolist()), tuple(levels[shown].tolist()))
