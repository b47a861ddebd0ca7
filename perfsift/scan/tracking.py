"""Applies a scan's outcome to the regressions: a candidate opens one, later scans refine it, and a fall ends it."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from perfsift.core.causes import LEAST_SUPPORT
from perfsift.core.findings import Candidate, Finding, Remainder, Trace
from perfsift.dedup.similarity import stack_overlap
from perfsift.detect.recovery import Progress
from perfsift.regressions.life import Life
from perfsift.regressions.regression import Regression
from perfsift.rootcause.excerpts import Diff, with_diff
from perfsift.scan.job import Job
from perfsift.scan.stages import Outcome

_SAME_GROWTH = 0.5  # the overlap of grown stacks above which two subroutines show one regression
_NO_LARGER = 1.2  # times a step's size, up to which a ramp around it is the same regression
_FAR_BETTER = 5  # times the support of the old causes, from which new ones replace them
_MOST_GROWTH = 0.75
_CLEARLY = 2  # standard errors
_NOTABLE = 0.05  # of its rise: a smaller change in what is left does not move its figures


def changed_regressions(job: Job, outcome: Outcome, known: Sequence[Regression], diff: Diff) -> list[Regression]:
    """Return the regressions that a scan opened, refined or saw recover."""
    by_id = {regression.id: regression for regression in known}
    changed: dict[str, Regression] = {}
    for candidate in outcome.candidates:
        if candidate.standing:
            regression = _opened(job, candidate)
        elif candidate.regression_id:
            earlier = changed.get(candidate.regression_id) or by_id[candidate.regression_id]
            peak = earlier.at_peak
            regression = _refined(peak, candidate, job)
            if earlier.life.eased:  # the candidate's trace may end before it came down
                regression = replace(regression, trace=regression.trace.then(earlier.trace))
            regression = earlier if regression == peak else regression.with_left(earlier.life.left)
        else:
            continue
        if regression != by_id.get(regression.id):
            changed[regression.id] = replace(
                regression, is_gradual=regression.settled - regression.started > job.tolerance
            )
    for id, fall in outcome.recoveries.items():
        fix = with_diff(fall.causes[0], diff) if fall.causes else None
        trace = by_id[id].trace.then(fall.trace)
        peak = by_id[id].at_peak
        changed[id] = replace(peak, life=peak.life.recover(fall.started, fix), trace=trace)
    return [
        replace(regression, causes=tuple(with_diff(cause, diff) for cause in regression.causes))
        for regression in changed.values()
    ]


def with_progress(
    job: Job, outcome: Outcome, known: Sequence[Regression], changed: Sequence[Regression]
) -> list[Regression]:
    """Return `changed`, and the open ones whose baseline the scan has carried forward, or of which less is left."""
    settled = {regression.id: regression for regression in changed}
    for earlier in known:
        regression = settled.get(earlier.id, earlier)
        _, remainder, baseline = outcome.progress.get(earlier.id, Progress())
        if _series_of(regression) != _series_of(earlier) or regression.started < earlier.started - job.tolerance:
            settled[regression.id] = replace(regression, life=replace(regression.life, baseline=None))
            continue
        if regression.life.baseline and job.as_of <= regression.life.baseline.last:  # a look at the past
            continue
        later = replace(regression, life=replace(regression.life, baseline=baseline or regression.life.baseline))
        if remainder and regression.is_open:
            later = _with_remainder(job, later, remainder, [*known, *changed])
        if later != regression:
            settled[regression.id] = later
    return list(settled.values())


def _with_remainder(job: Job, regression: Regression, remainder: Remainder, others: Sequence[Regression]) -> Regression:
    """Return the regression resized to what is left of its rise.

    It does not grow again by a new rise of the subroutine, which may get a report of its own.
    """
    is_past = job.as_of <= max(regression.trace.times, default=0)
    if is_past or abs(remainder.left - regression.life.left) < _NOTABLE:
        return regression
    is_reported_anew = any(
        other.subroutine == regression.subroutine and other.is_open and other.started > regression.settled
        for other in others
    )
    if remainder.left > regression.life.left and (is_reported_anew or remainder.since >= job.analysis_start):
        return regression
    eased = regression.life.eased or (max(remainder.since, regression.settled + job.scan.extended),)
    eased += (remainder.since,) * (remainder.since > eased[-1] + job.tolerance)
    trace = _continued(regression, eased[0], remainder.trace)
    smaller = regression.with_left(remainder.left)
    return replace(smaller, life=replace(smaller.life, eased=eased), trace=trace)


def _continued(regression: Regression, eased: int, left: Trace) -> Trace:
    """Return its trace, followed by what is left of its rise on that trace's own scale."""
    times, values = np.array(regression.trace.times), np.array(regression.trace.values)
    old = values[times < regression.started]
    risen = values[(times >= min(regression.settled, times.max(initial=0))) & (times < eased)]
    if not len(old) or not len(risen):
        return regression.trace
    is_new = np.array(left.times) > times[-1]
    later = old.mean() + (risen.mean() - old.mean()) * np.array(left.values)[is_new]
    return Trace((*times.tolist(), *np.array(left.times)[is_new].tolist()), (*values.tolist(), *later.tolist()))


def _series_of(finding: Finding) -> tuple[str, str, str | None]:
    return finding.subroutine, finding.part, finding.callee


def _opened(job: Job, candidate: Candidate) -> Regression:
    # Made from the first sighting and then stored, so that better estimates of the start do not change it.
    identity = "\0".join([job.name, candidate.subroutine, candidate.callee or "", str(candidate.started)])
    return Regression(
        id=hashlib.blake2b(identity.encode(), digest_size=6).hexdigest(),
        service=job.name,
        scan=job.scan.name,
        subroutine=candidate.subroutine,
        life=Life(job.as_of),
        merged=candidate.merged,
        **_estimates(candidate),
    )


def _refined(earlier: Regression, candidate: Candidate, job: Job) -> Regression:
    """Return the regression with the estimates of a candidate that repeats it, where those are better."""
    if earlier.life.recovered is not None or earlier.is_canary or _blurs(candidate, earlier, job.tolerance):
        return earlier
    is_same = _series_of(candidate) == _series_of(earlier)
    same_start = abs(candidate.started - earlier.started) <= job.tolerance
    has_grown = candidate.settled > earlier.settled + job.tolerance
    others = {**earlier.merged, **candidate.with_merged}
    updated = replace(replace(earlier, **_estimates(candidate)), subroutine=candidate.subroutine)
    updated = replace(updated, merged=_without(others, candidate.subroutine))
    updated = replace(updated, causes=candidate.causes or earlier.causes, cost=candidate.cost or earlier.cost)
    if not is_same:
        # More samples can show that the same growth belongs to another subroutine, with another cause.
        is_whole = _is_sliver(earlier, of=candidate)
        if (
            same_start
            and (
                stack_overlap(candidate, [earlier]) > _SAME_GROWTH or (is_whole and _share_a_cause(candidate, earlier))
            )
            and job.as_of > earlier.life.reported
            and (is_whole or (candidate.error < earlier.error and not _is_only_a_caller(candidate, earlier)))
            and candidate.support >= earlier.support / 2  # a wider view blurs which function was edited
            and candidate.size > _SAME_GROWTH * earlier.size
        ):
            return updated
        return replace(earlier, merged=_without(others, earlier.subroutine))
    # A clean step inside what first looked like a ramp is the better view.
    is_sharper = (
        earlier.is_gradual and candidate.settled - candidate.started <= job.tolerance and bool(candidate.causes)
    )
    if same_start and _is_sliver(candidate, of=earlier) and not _has_its_stacks(candidate, earlier):
        return earlier  # it is the same function under fewer callers, or under others
    if same_start or (is_sharper and earlier.scan == job.scan.name and candidate.started <= earlier.settled):
        if has_grown or candidate.error < earlier.error:
            return updated
        # The same samples, but a commit or a deploy record has turned up since.
        is_better = candidate.support > _FAR_BETTER * earlier.support
        return replace(earlier, causes=candidate.causes) if is_better else earlier
    if candidate.started < earlier.started and not earlier.causes:  # a wider view shows that it began earlier
        return updated
    # The rest of a roll-out, or of a creep.
    if not has_grown:
        return earlier
    trace = earlier.trace.then(candidate.trace)
    return replace(earlier, settled=candidate.settled, after=max(earlier.after, candidate.after), trace=trace)


def _is_sliver(part: Finding, of: Finding) -> bool:
    """The noise of the part is in both, and cancels."""
    errors = of.error * of.dilution, part.error * part.dilution
    return of.added - part.added > max(part.added / 2, _CLEARLY * math.sqrt(abs(errors[0] ** 2 - errors[1] ** 2)))


def _has_its_stacks(candidate: Candidate, earlier: Regression) -> bool:
    stacks, gains = {row.stack for row in candidate.growth}, [row for row in earlier.growth if row.after > row.before]
    shared = sum(row.after - row.before for row in gains if row.stack in stacks)
    return shared >= _MOST_GROWTH * sum(row.after - row.before for row in gains)


def _share_a_cause(candidate: Candidate, earlier: Regression) -> bool:
    firsts = {cause.id for finding in (candidate, earlier) for cause in finding.causes[:1]}
    return len(firsts) == 1 and min(candidate.support, earlier.support) >= LEAST_SUPPORT


def _is_only_a_caller(candidate: Candidate, earlier: Regression) -> bool:
    """Whether it is a caller of a subroutine that has a likely cause, and no change bears more directly on it."""
    stack = candidate.growth[0].stack if candidate.growth else ()
    is_caller = earlier.subroutine in stack and candidate.subroutine in stack[: stack.index(earlier.subroutine)]
    return is_caller and earlier.support >= max(candidate.support, LEAST_SUPPORT)


def _blurs(candidate: Candidate, step: Regression, tolerance: int) -> bool:
    """Whether it is a ramp around a known step, and no higher. A long scan's blocks smear a step with a dip."""
    is_ramp = candidate.settled - candidate.started > tolerance
    is_around = candidate.started < step.started <= candidate.settled
    return is_ramp and is_around and not step.is_gradual and candidate.size < _NO_LARGER * step.size


def _without(sizes: Mapping[str, float], subroutine: str) -> dict[str, float]:
    return {name: size for name, size in sizes.items() if name != subroutine}


def _estimates(candidate: Candidate) -> dict[str, Any]:
    names = "started", "settled", "before", "after", "error", "dilution", "part", "callee", "causes", "trace", "growth"
    passed = tuple(verdict for verdict in candidate.verdicts if verdict.keep)
    return {name: getattr(candidate, name) for name in names} | {"verdicts": passed, "cost": candidate.cost}
