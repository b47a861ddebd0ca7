"""Compares two sides of a type that holds amounts, for `diff` and `check`. Their reports are in shares of the first."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from perfsift.core.causes import Onset
from perfsift.core.costs import Cost
from perfsift.core.findings import Growth, Trace
from perfsift.core.measure import ProfileType
from perfsift.core.model import Change, Floats, Mask, Stack
from perfsift.core.releases import ReleaseDifference
from perfsift.core.requests import endpoint_name
from perfsift.detect.amounts.leaks import Resident
from perfsift.detect.amounts.rises import Rise, merged
from perfsift.detect.amounts.two_sides import compare_usage
from perfsift.detect.amounts.usage import Usage
from perfsift.detect.calltree.decisions import unless_caused
from perfsift.detect.release.blocks import Observed
from perfsift.scan.amounts.causes import with_causes
from perfsift.scan.amounts.reading import USUAL_PERIOD_NS, usage_of


class Sides(NamedTuple):
    usage: Usage
    after: Mask  # the bins of the second side


class Differences(NamedTuple):
    found: list[ReleaseDifference]
    unseen: float  # the largest rise that may have gone unnoticed, as a share of the first side


def sides_of_blocks(
    type: ProfileType, observed: Sequence[Observed], width: int, files: Collection[str], warm_up: int = 0
) -> Sides:
    """Return two sides from the store, without the first `warm_up` seconds of each."""
    if type == "memory":
        observed = [_without_gaps(side, width, len(observed[-1].starts)) for side in observed]
    before, after = observed
    size, bins = len(before.starts) + len(after.starts), [slice(len(before.starts)), slice(len(before.starts), None)]
    requests = {endpoint: np.zeros(size) for side in observed for endpoint in side.requests}
    pieces = []
    for side, own in zip(observed, bins, strict=True):
        scale = 1e6 * (side.worth or USUAL_PERIOD_NS / 1e9) if type == "wall" else 1
        pieces.append((own, list(side.counts), scale * np.array([*side.counts.values()]).reshape(-1, len(side.starts))))
        for endpoint, counts in side.requests.items():
            requests[endpoint][own] = counts
    times, spans = np.concatenate([before.starts, after.starts]), np.full(size, 1.0 if type == "heap" else float(width))
    is_warm = np.concatenate([side.starts >= side.began + warm_up for side in observed])
    usage = usage_of(type, iter(pieces), times, spans, requests, files)
    return Sides(usage.in_bins(is_warm, spans), (np.arange(size) >= len(before.starts))[is_warm])


def _without_gaps(side: Observed, width: int, least: int) -> Observed:
    """Return at least so many blocks, with zeros in those that it lacks: a process that does not grow sends nothing."""
    places = (side.starts - side.starts[0]) // width
    size = max(int(places[-1]) + 1, least)
    counts = {stack: np.bincount(places, row, size) for stack, row in side.counts.items()}
    return Observed(side.began, side.starts[0] + width * np.arange(size), counts)


def sides_of_files(type: ProfileType, amounts: Sequence[Mapping[Stack, float]], files: Collection[str]) -> Sides:
    """Return two recordings, which are taken to be of the same length."""
    pieces = (
        (slice(at, at + 1), list(side), np.array([*side.values()], float)[:, None]) for at, side in enumerate(amounts)
    )
    return Sides(usage_of(type, pieces, np.arange(2), np.ones(2), {}, files), np.array([False, True]))


def differences(
    sides: Sides, changes: Sequence[Change], same_work: bool = False, processes: Sequence[Resident] | None = None
) -> Differences:
    """Return what differs, slower first. `changes` lead from the first side to the second.

    With `same_work` no rise is put down to traffic. With `processes`, growth counts only if it is a leak.
    """
    usage, after = sides
    started = int(usage.times[after][0])
    compared = compare_usage(usage, after, started, processes)
    changes = [replace(change, time=started) for change in changes]

    def judged(rise: Rise) -> Rise:
        if not rise.candidate.standing:
            return rise
        rise = with_causes(
            replace(rise, candidate=replace(rise.candidate, onset=Onset(np.array([started]), np.ones(1), 1))), changes
        )
        return rise if same_work else replace(rise, candidate=unless_caused(rise.candidate))

    found = []
    for rise in merged([judged(rise) for rise in compared.slower], 0):
        rejection = rise.candidate.rejection
        if not rejection or rejection.stage in ("cost-shift", "traffic"):
            kind: Literal["slower", "moved", "traffic"] = (
                "slower" if not rejection else "traffic" if rejection.stage == "traffic" else "moved"
            )
            found.append(replace(_difference(sides, rise), kind=kind))
    for rise in merged(compared.faster, 0):
        if rise.candidate.standing:
            found.append(_reversed(_difference(sides, rise)))
    order = ["slower", "faster", "moved", "traffic"]
    return Differences(sorted(found, key=lambda entry: (order.index(entry.kind), -abs(entry.size))), compared.unseen)


def _difference(sides: Sides, rise: Rise) -> ReleaseDifference:
    (usage, after), found = sides, rise.candidate
    work = usage.work[rise.site.endpoint]

    def at_later_work(amounts: Floats, divisor: Floats) -> float:
        return float(amounts[~after].sum() * divisor[after].sum() / (divisor[~after].sum() or np.inf))

    whole = sum(at_later_work(total, usage.work[endpoint].divisor) for endpoint, total in usage.totals.items())
    added = found.size * float(work.divisor[after].sum())
    share = added / found.size / (whole or added)
    unit = 1e-6 if usage.is_time else 1
    cost = Cost(unit * added / float(usage.spans[after].sum()))
    if work.unit.endswith("/request"):
        cost = replace(cost, per_request=1e3 * unit * found.size, endpoint=endpoint_name(rise.site.endpoint))
    sources = tuple(str(verdict.evidence["from"]) for verdict in found.verdicts if "from" in verdict.evidence)
    return ReleaseDifference(
        "slower",
        found.subroutine,
        share * (found.after if sources else found.before),
        share * found.after,
        0 if sources else share * found.error,
        found.part,
        found.callee,
        moved=share * found.size * bool(sources),
        moved_from=sources,
        inclusive=share * found.before,
        cost=cost,
        causes=found.causes,
        growth=tuple(Growth(row.stack, share * row.before, share * row.after) for row in found.growth),
        trace=_trace(usage, rise, share),
        notes=rise.notes,
        unit=work.unit,
        scale=1 / share,
    )


def _trace(usage: Usage, rise: Rise, share: float) -> Trace:
    """Return the site's levels as shares, unless the two sides ran at the same time."""
    has_work = usage.work[rise.site.endpoint].divisor > 0
    times, levels = usage.times[has_work], share * usage.levels(rise.site)[has_work]
    return Trace(tuple(times.tolist()), tuple(levels.tolist())) if (np.diff(times) > 0).all() else Trace()


def _reversed(rise: ReleaseDifference) -> ReleaseDifference:
    cost = rise.cost and rise.cost.times(-1)
    return replace(rise, kind="faster", before=rise.after, after=rise.before, cost=cost, growth=(), notes=())
