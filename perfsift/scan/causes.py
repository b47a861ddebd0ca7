"""Looks again for the causes that a scan did not find, says why where there is none, and names the deploy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.causes import SURE, Onset
from perfsift.core.findings import Candidate
from perfsift.core.units import DAY, WEEK
from perfsift.regressions.regression import Regression
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.excerpts import with_diff
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.packages import library_behind
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.scan.job import Job
from perfsift.scan.lines import awaits_lines, lines_of

_FIRM = 0.1  # the support from which a known cause ends the search
_PUNCTUAL_BINS = 3  # so does one that was released this near to the start


def with_unrecorded(job: Job, changes: ChangeLog, candidate: Candidate, blind: bool = False) -> Candidate:
    """Return the candidate, ranked again with the commits whose deploy may have gone unrecorded.

    That is done only where no known change accounts for the rise. With `blind` it has no stacks, as a metric's has
    none.
    """
    best = next(iter(candidate.causes), None)
    is_punctual = best and abs(candidate.started - best.time) <= _PUNCTUAL_BINS * job.service.bin
    if not (blind or job.scan.method == "call-tree") or candidate.support >= _FIRM or is_punctual:
        return candidate
    end = min(candidate.started + job.service.bin, job.as_of)
    if not (unrecorded := changes.unrecorded(end - WEEK, end)):
        return candidate
    known = changes.between(min(job.changes_from, end - DAY), job.as_of)
    # A commit that a rollback is known to have taken out has no unrecorded deploy before that.
    gone = {change.id: change.time for change in known if change.rolled_back and change.time <= end}
    unrecorded = [change for change in unrecorded if change.time > gone.get(change.id, 0)]
    touches = find_touches([*known, *unrecorded], candidate.grown_frames)
    return rank_by_evidence(candidate, known, touches, blind, unrecorded)


def by_lines(job: Job, changes: ChangeLog, candidate: Candidate) -> Candidate:
    """Return the candidate, ranked again by its new lines that grew, if the stacks leave several suspects."""
    if job.scan.method != "call-tree" or len(candidate.causes) < 2 or candidate.causes[0].score >= SURE:
        return candidate
    lines = lines_of(job, changes, candidate, changes.files(candidate.settled + job.service.bin))
    if not any(line.is_new for line in lines):
        return candidate
    known = changes.between(job.changes_from, job.as_of)
    return rank_by_evidence(candidate, known, find_touches(known, candidate.grown_frames), lines=lines)


def settle_causes(
    job: Job, changes: ChangeLog, known: Sequence[Regression], changed: Sequence[Regression]
) -> list[Regression]:
    """Return the `changed` regressions, and the open ones whose cause or `no_cause` is now different.

    A cause can turn up late, as when a git remote is reachable again or a deploy is recorded afterwards.
    """
    settled = {old.id: old for old in changed}
    for old in ({old.id: old for old in known} | settled).values():
        is_due = old.is_open and old.scan == job.scan.name and 0 <= job.as_of - old.life.reported <= job.scan.span
        later = _ranked_again(job, changes, old) if is_due and old.no_cause and not old.causes else old
        if later.causes or is_due or old.id in settled:
            later = replace(later, no_cause="" if later.causes else _why_none(job, changes, later))
        if is_due or old.id in settled:
            later = _with_context(job, changes, later, old.id in settled)
        if later != old:
            settled[old.id] = later
    return list(settled.values())


def _with_context(job: Job, changes: ChangeLog, regression: Regression, has_changed: bool) -> Regression:
    """Return the regression with the deploy at its start, or else its first cause's, and the library and the lines."""
    started, width = regression.started, job.service.bin
    first = next((cause for cause in regression.causes[:1] if cause.kind == "commit"), None)
    release = first and changes.release(first.time, first.time)
    release = release or changes.release(started - _PUNCTUAL_BINS * width, started + width)
    files = changes.files(regression.settled + width) if regression.growth else ()
    is_due = has_changed or awaits_lines(job, regression)  # reading them takes a while
    if regression.is_open and regression.measure.is_share and is_due:
        regression = replace(regression, lines=lines_of(job, changes, regression, files) or regression.lines)
    return replace(regression, deploy=release, library=library_behind(regression.subroutine, regression.growth, files))


def _ranked_again(job: Job, changes: ChangeLog, regression: Regression) -> Regression:
    """Return the regression with causes ranked against today's change log, from its stored start and stacks."""
    blind = not regression.measure.has_stacks
    if regression.is_gradual or not (blind or job.scan.method == "call-tree"):
        return regression
    width = job.service.bin
    onset = Onset(regression.started + width * np.arange(-1, 2), np.array([0.5, 1, 0.5]), width)
    rise = Candidate(
        regression.subroutine,
        regression.started,
        regression.settled,
        regression.before,
        regression.after,
        part=regression.part,
        callee=regression.callee,
    )
    rise = replace(rise, onset=onset, growth=regression.growth)
    known = changes.between(regression.started - DAY, regression.started + width)
    rise = with_unrecorded(
        job, changes, rank_by_evidence(rise, known, find_touches(known, rise.grown_frames), blind), blind
    )
    return replace(regression, causes=tuple(with_diff(cause, changes.diff) for cause in rise.causes))


def _why_none(job: Job, changes: ChangeLog, regression: Regression) -> str:
    """Return why no cause was found, or "" for a service without a repository, where reports say just that."""
    if not job.service.repo:
        return ""
    start, end = regression.started - DAY, regression.settled + job.service.bin
    if gap := changes.gap(start, end):
        return gap
    if count := len({change.id for change in changes.between(start, end)}):
        return (
            f"no likely cause is among the changes released during the slowdown or the day before it ({count} checked)"
        )
    return "no commit or config change is known to have arrived during the slowdown or the day before it"
