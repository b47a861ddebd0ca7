"""A scan of `kind: online`: early warnings, which a regular scan later confirms or withdraws.

The streaming detector says when something rose. The usual stages then say, from the same few bins, where the rise
belongs and what caused it. All that it remembers is in the store: the samples, and the warnings it has given.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from perfsift.core.findings import Candidate, Verdict, each
from perfsift.core.model import Floats
from perfsift.core.runs import ScanRun
from perfsift.detect.online.opening import open_monitors
from perfsift.detect.online.windows import LENGTH
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job, Releases
from perfsift.scan.stages import Outcome, run_scan
from perfsift.stats.noise import rise_score

_NEWEST = 3  # bins that must be high for a series to get a closer look
_LEAST_SCORE = 4
_MOST_WATCHED = 100  # of each kind in a shard, the largest rises first


class Alarms(NamedTuple):
    series: int
    subroutines: frozenset[str]


def run_online_scan(job: Job, releases: Releases, known: Sequence[Regression], executor: Executor) -> Outcome:
    """Return a scan's outcome in which only the rises stand for which the streaming detector has raised an alarm."""
    shards = list(executor.map(watch, range(job.shards()), job))
    if not (alarmed := frozenset[str]().union(*(shard.subroutines for shard in shards))):
        run = ScanRun(job.name, job.scan.name, job.as_of, notes=tuple(job.notes()))
        return Outcome(replace(run, series=sum(shard.series for shard in shards)), [], {})

    def needs_alarm(candidate: Candidate) -> Candidate:
        if alarmed & {candidate.subroutine, candidate.callee, *candidate.merged}:
            return candidate
        return candidate.judged(Verdict("significance", False, "it is not yet clear enough for an early warning"))

    outcome = run_scan(job, releases, known, executor)
    found = each(outcome.candidates, needs_alarm)
    removed = dict(outcome.run.removed)
    if unalarmed := outcome.run.reported - sum(candidate.standing for candidate in found):
        removed["significance"] = removed.get("significance", 0) + unalarmed
    # Such short windows are no ground for calling anything recovered.
    return replace(outcome, run=replace(outcome.run, removed=removed), candidates=found, recoveries={})


def watch(job: Job, shard: int) -> Alarms:
    """Return the subroutines of a shard whose own or inclusive share has raised an alarm in the recent windows."""
    block, new_monitor = job.span.series(shard, job.shards()), open_monitors()
    names, firsts = np.unique(np.array(block.subroutines, object), return_index=True)
    if not len(names):
        return Alarms(0, frozenset())
    names, firsts, alarmed = names[np.argsort(firsts)], np.sort(firsts), set()
    for rows in (block.own, block.inclusive):
        for row, shares in _risen(job, np.add.reduceat(rows, firsts)):
            if names[row] not in alarmed:
                alarms = new_monitor().update(shares)
                if any((alarm.detected or 0) >= len(shares) - job.windows.recent for alarm in alarms):
                    alarmed.add(names[row])
    return Alarms(2 * len(names), frozenset(alarmed))


def _risen(job: Job, counts: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield the row and the recent shares of each series whose newest bins are clearly high, largest rise first.

    This prefilter spares the streaming detector the great majority of series, which are far from the threshold.
    """
    start, totals = max(job.windows.analysis - LENGTH, 0), job.span.bins.totals
    old, new = slice(start, job.windows.analysis), slice(-_NEWEST, None)
    shares = counts / totals
    before = np.median(shares[:, old], axis=1)
    rise = np.median(shares[:, new], axis=1) - before
    score = rise_score(counts[:, old].sum(axis=1), totals[old].sum(), counts[:, new].sum(axis=1), totals[new].sum())
    least = np.maximum(job.scan.least_change, (job.scan.relative_threshold or 0) * before)
    rows = np.flatnonzero((rise > least / 2) & (score > _LEAST_SCORE))
    for row in rows[np.argsort(-rise[rows], kind="stable")][:_MOST_WATCHED]:
        yield row, shares[row, start:]


def settle_warnings(
    job: Job, outcome: Outcome, known: Sequence[Regression], changed: Sequence[Regression]
) -> list[Regression]:
    """Return the `changed` regressions, with the statuses that early warnings take.

    What an online scan finds is a warning. A regular scan confirms one that it finds too, and a short-term scan
    withdraws one that it should have found and did not.
    """
    status = {regression.id: regression.status for regression in known}
    if job.scan.kind == "online":  # it leaves alone whatever a regular scan has judged
        return [
            replace(regression, life=regression.life.warn())
            for regression in changed
            if status.get(regression.id) in (None, Status.WARNING)
        ]
    settled, seen_again = (
        {regression.id: regression for regression in changed},
        {rise.regression_id for rise in outcome.candidates},
    )
    for regression in known:
        if regression.status.is_unconfirmed and regression.id in seen_again:
            latest = settled.get(regression.id, regression)
            settled[regression.id] = replace(latest, life=latest.life.confirm(), scan=job.scan.name)
        elif (
            regression.status is Status.WARNING
            and not regression.is_canary  # too small a part of the fleet for a scan to see
            and job.scan.kind == "short-term"
            and _has_judged(job, regression.started)
        ):
            settled[regression.id] = replace(regression, life=regression.life.withdraw())
    return list(settled.values())


def _has_judged(job: Job, time: int) -> bool:
    """Return whether this scan would have found a change at that time, even with its start estimated a little late."""
    return job.analysis_start <= time + job.tolerance < job.as_of - job.scan.extended
