"""Says where a site's rise belongs, and whether something harmless explains it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy

from perfsift.core import waits
from perfsift.core.findings import Candidate, Growth, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats, Mask, Stack
from perfsift.detect.amounts.usage import Site, Usage
from perfsift.stats.arrays import ratio

LEAST_OF_ENDPOINT, LEAST_OF_ITSELF = 0.02, 0.1  # what a rise must add; waits drift by a few percent on their own
LEAST_LEAK = 1.0  # MB/h

_TRIMMED = 0.1  # of the bins at each end, since one stalled call can outweigh hours
_MOST = 0.8  # of a rise
_OTHER_TRAFFIC = 1.25  # a factor, beyond which queues may have changed with the load
_BUSIER_MACHINE, _LEAST_STARVATION = (
    1.5,
    0.1,
)  # a factor of the waiting for a core, and its rise as a part of the site's
_MOST_STACKS = 20
_LOCKS = (waits.LOCK, "Lock.acquire (asyncio/locks.py)", "Semaphore.acquire (asyncio/locks.py)")


@dataclass(frozen=True, eq=False)
class Rise:
    """A candidate, whose levels are in the unit of its site's work."""

    candidate: Candidate
    site: Site
    per_second: float  # what it adds, in microseconds or bytes: comparable between endpoints
    notes: tuple[str, ...] = ()

    @property
    def is_at_a_lock(self) -> bool:
        """Whether a lock's waiters rose. Its holder did that, which may be another function."""
        return any(frame in _LOCKS for growth in self.candidate.growth[:1] for frame in growth.stack)

    def judged(self, *verdicts: Verdict) -> "Rise":
        return replace(self, candidate=self.candidate.judged(*verdicts))


def typical(usage: Usage, levels: Floats) -> float:
    """Return the level of some bins: the mean of growth, which comes in bursts, and a trimmed mean of all else."""
    return float(scipy.stats.trim_mean(levels, 0 if usage.type == "memory" else _TRIMMED)) if len(levels) else 0.0


def least_rise(usage: Usage, site: Site, before: Mask) -> float:
    """Return the smallest rise of a site that is worth a report."""
    divisor = usage.work[site.endpoint].divisor
    own = LEAST_OF_ITSELF * typical(usage, usage.levels(site)[before])
    if usage.type == "memory":
        return max(own, LEAST_LEAK)
    return max(own, LEAST_OF_ENDPOINT * typical(usage, ratio(usage.totals[site.endpoint], divisor)[before]))


def explained(usage: Usage, site: Site, found: Candidate, before: Mask, after: Mask) -> Rise:
    """Return the rise between two sets of bins with its levels, its function, and the verdicts that need stacks."""
    work, levels = usage.work[site.endpoint], usage.levels(site)
    old, new = (usage.amounts[:, bins].sum(axis=1) / work.divisor[bins].sum() for bins in (before, after))
    rows = usage.sites[site][np.argsort((old - new)[usage.sites[site]], kind="stable")]
    growth = tuple(Growth(usage.stacks[row], float(old[row]), float(new[row])) for row in rows)
    found = replace(found, before=typical(usage, levels[before]), after=typical(usage, levels[after]))
    found = replace(found, growth=tuple(row for row in growth[:_MOST_STACKS] if row.after > row.before) or growth[:1])
    path, notes = [frame for frame in growth[0].stack if frame in usage.own] or [site.owner], []
    if (at := _no_longer_overlapping(usage, site, path, old, new, found.size)) is not None:
        notes.append(waits.IN_TURN)
    else:
        at = _narrowest_caller(growth, path)
    found = replace(found, subroutine=path[at], callee=next(iter(path[at + 1 :]), None))
    found = replace(found, part="call" if found.callee else "own")
    if site.is_blocking:
        notes.append("It blocks the event loop, so every other task waits too.")
    least = least_rise(usage, site, before)
    is_large = found.size >= least and found.size > 0
    reason = f"{found.size:.3g} {work.unit} is {'over' if is_large else 'under'} the threshold of {least:.3g}"
    found = found.judged(_judge_move(usage, site, old, new, found.size), Verdict("threshold", is_large, reason))
    if objection := _traffic_objection(usage, site, found, before, after):
        found = found.judged(objection[0]) if objection[1] else replace(found, unless_caused=objection[0])
    per_second = found.size * work.divisor[after].sum() / usage.spans[after].sum()
    if not found.unless_caused:
        found = replace(found, unless_caused=_starvation_objection(usage, per_second, before, after))
    return Rise(found, site, per_second, tuple(notes))


def _starvation_objection(usage: Usage, per_second: float, before: Mask, after: Mask) -> Verdict | None:
    """Return how a busy machine may explain the rise: a loop without a core sees no answer, so all awaits stretch."""
    starved = usage.amounts[[stack[-1] == waits.CORE for stack in usage.stacks]].sum(axis=0)
    old, new = (starved[bins].sum() / usage.spans[bins].sum() for bins in (before, after))
    if new <= _BUSIER_MACHINE * old or new - old < _LEAST_STARVATION * per_second:
        return None
    reason = f"its processes' waiting for a core rose with it, from {old / 1e3:.0f} to {new / 1e3:.0f} ms a second"
    return Verdict("traffic", False, reason)


def _no_longer_overlapping(
    usage: Usage, site: Site, path: Sequence[str], old: Floats, new: Floats, size: float
) -> int | None:
    """Return the place in `path` of the function that ran these calls side by side, if that is what ended."""
    rows = usage.overlapped.get(site.owner, np.zeros(0, int))
    if not len(rows) or (old - new)[rows].sum() < size / 2:
        return None
    task = next((frame for frame in usage.stacks[rows[(old - new)[rows].argmax()]] if frame in usage.own), "")
    return max(path.index(task) if task in path else len(path) - 1, 1) - 1


def _narrowest_caller(growth: Sequence[Growth], path: Sequence[str]) -> int:
    """Return the place in `path` to blame: a caller, if it has the whole rise and the other callers have none."""
    at, rows = len(path) - 1, list(growth)
    for above in reversed(range(at)):
        through = [row for row in rows if (path[above], path[above + 1]) in pairwise(row.stack)]
        has_rise = sum(row.after - row.before for row in through) >= _MOST * sum(row.after - row.before for row in rows)
        if not has_rise:
            break
        if sum(row.before for row in through) < sum(row.before for row in rows) / 2:
            at, rows = above, through
    return at


def _judge_move(usage: Usage, site: Site, old: Floats, new: Floats, size: float) -> Verdict:
    """Reject a rise if most of it is what other functions lost in the same calls, as after a renaming."""

    def end_of(stack: Stack) -> Stack:
        return stack[len(stack) - stack[::-1].index(usage.owner_of(stack)) :]

    ends = {end_of(usage.stacks[row]) for row in usage.sites[site] if new[row] - old[row] > size / 10}
    losses = {}
    for other in usage.by_endpoint[site.endpoint]:
        rows = usage.sites[other]
        if other != site and new[rows].sum() < _MOST * old[rows].sum():
            losses[other.owner] = sum(old[row] - new[row] for row in rows if end_of(usage.stacks[row]) in ends)
    if sum(losses.values()) <= max(size, 0) / 2:
        return Verdict("cost-shift", True, "no other function lost as much in the same calls")
    source = split_frame(max(losses, key=losses.__getitem__))[0]
    return Verdict("cost-shift", False, f"it moved here from {source}", {"from": source})


def _traffic_objection(
    usage: Usage, site: Site, found: Candidate, before: Mask, after: Mask
) -> tuple[Verdict, bool] | None:
    """Return how traffic may explain the rise, and whether it does so even if a commit edited the function."""

    def factor(rates: Floats) -> float:
        return float(rates[after].mean() / rates[before].mean()) if rates[before].any() else np.inf

    work, is_new = usage.work[site.endpoint], found.before < found.after / 10
    if usage.type == "heap" or (is_new and (site.is_blocking or usage.type == "memory")):
        return None
    load = factor(ratio(sum(usage.requests.values()), usage.spans)) if work.is_counted else factor(work.traffic)
    load = max(load, factor(work.traffic))
    if usage.type != "memory" and (load > _OTHER_TRAFFIC or (not site.endpoint and load < 1 / _OTHER_TRAFFIC)):
        reason = f"the traffic changed with it, to {load:.2g} times what it was, and queues depend on that"
        return Verdict("traffic", False, reason), False
    if work.is_counted or is_new:
        return None
    references = usage.references(site.endpoint)
    others = [factor(ratio(row, work.divisor)) for owner, row in references.items() if owner != site.owner]
    halfway = (found.after / found.before) ** 0.5
    if usage.type != "memory" and others and max(others) < halfway:
        return None
    reason = "requests are not counted, and no other function shows that they stayed the same"
    return Verdict("traffic", False, reason), usage.type != "memory" and bool(others) and min(others) > halfway**1.5


def merged(rises: Sequence[Rise], tolerance: int) -> list[Rise]:
    """Return the rises, with those rejected that belong to another of the same time.

    One function's rises are one. So are those with one cause, and a rise without a cause of its own joins any other:
    what a slow holder of a lock, a blocked loop or a slow database delays besides is no second regression.
    """
    leaders: list[Rise] = []
    others = [rise for rise in rises if not rise.candidate.standing]
    standing = [rise for rise in rises if rise.candidate.standing]
    for rise in sorted(standing, key=_importance):
        found = rise.candidate
        near = [at for at, lead in enumerate(leaders) if abs(lead.candidate.started - found.started) <= tolerance]
        if (at := next((at for at in near if _belongs(rise, leaders[at])), None)) is None:
            leaders.append(rise)
            continue
        leaders[at] = _joined(leaders[at], rise)
        name = split_frame(leaders[at].candidate.subroutine)[0]
        others.append(rise.judged(Verdict("pairwise", False, f"it is one regression with that of {name}")))
    return leaders + others


def _importance(rise: Rise) -> tuple[float, bool, bool, float]:
    return -round(rise.candidate.support, 1), not rise.site.is_blocking, rise.is_at_a_lock, -rise.per_second


def _belongs(rise: Rise, leader: Rise) -> bool:
    found, lead = rise.candidate, leader.candidate
    if found.subroutine == lead.subroutine or rise.site.owner == leader.site.owner:
        return True
    if found.causes and lead.causes and found.causes[0].id == lead.causes[0].id:
        return True
    return not found.causes and not rise.site.is_blocking


def _joined(leader: Rise, rise: Rise) -> Rise:
    lead, found = leader.candidate, rise.candidate
    if rise.site.endpoint != leader.site.endpoint:  # its levels are for other requests
        return leader
    if found.subroutine != lead.subroutine:
        return replace(leader, candidate=replace(lead, merged={**lead.merged, found.subroutine: found.size}))
    lead = replace(lead, before=lead.before + found.before, after=lead.after + found.after)
    lead = replace(lead, error=float(np.hypot(lead.error, found.error)), growth=lead.growth + found.growth)
    if lead.trace.times == found.trace.times:
        values = np.add(lead.trace.values, found.trace.values)
        lead = replace(lead, trace=replace(lead.trace, values=tuple(values.tolist())))
    if found.callee != lead.callee:
        lead = replace(lead, callee=None, part="inclusive")
    notes = tuple(dict.fromkeys(leader.notes + rise.notes))
    return Rise(lead, leader.site, leader.per_second + rise.per_second, notes)
