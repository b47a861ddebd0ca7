"""The step of a scan that uses counts of requests.

Series of cost per request show when an endpoint or the whole got dearer. A release's check of the time before and after
then says whether that was even, or in one function, or on other hardware.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.findings import Candidate, Finding, Verdict, each
from perfsift.core.frames import label_of
from perfsift.core.model import Bins, Floats, SeriesBlock
from perfsift.core.releases import ReleaseDifference
from perfsift.core.requests import endpoint_of, is_endpoint, service_frame
from perfsift.dedup.same_regression import coincide
from perfsift.detect.calltree.decisions import judge_threshold, unless_vague
from perfsift.detect.per_request import RequestHistory
from perfsift.detect.release.verdict import Rules
from perfsift.regressions.regression import Regression
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.scan.job import Job, Releases
from perfsift.scan.releases.checking import code_of, judge_counted
from perfsift.scan.releases.reading import Files
from perfsift.store.layout import hashes
from perfsift.store.load import seconds_by_bin
from perfsift.store.reading import Span
from perfsift.store.selecting import senders

_COVERED = 0.8  # of the recent bins must have counts. Coarser counts than bins are of no use
_LEAST_LABELLED = 0.2  # of the samples must be under counted endpoints, or only the sum of the requests is used
_PER_REQUEST = Verdict("traffic", True, "each request costs more, by the counts of requests")
_NO_RELEASE = Verdict("traffic", False, "everything got slower while nothing was released, as with a busy neighbour")


def has_requests(job: Job) -> bool:
    return job.scan.method == "call-tree" and job.scan.uses("traffic") and bool(job.requests and job.requests.extent())


def is_per_request(regression: Regression) -> bool:
    """Return whether it is an even rise that only counts of requests can follow."""
    is_whole = (label_of(regression.subroutine) or ("",))[0] == "service" and not regression.growth
    was_counted = regression.release or _PER_REQUEST in regression.verdicts
    return is_whole or (is_endpoint(regression.subroutine) and bool(was_counted))


def judge_per_request(
    job: Job, found: Sequence[Candidate], known: Sequence[Regression], releases: Releases
) -> tuple[list[Candidate], dict[str, Candidate]]:
    """Return the candidates with their costs, and with those that only counts show; and the even rises that ended."""
    if not (history := _read(job)):
        return list(found), {}
    candidates = each(found, history.unless_busier)
    comparisons: list[tuple[Candidate, Sequence[ReleaseDifference], bool]] = []
    for rise in history.rises(job.scan):
        if not (same := [pair for pair in comparisons if coincide(pair[0], rise, job.service.bin)]):
            comparisons += (same := [(rise, *_compared(job, rise, releases))])
        candidates = _with_rise(job, candidates, rise, *same[0][1:], releases)

    def priced(candidate: Candidate) -> Candidate:
        cost = history.with_cost(candidate).cost
        return replace(candidate, cost=cost and job.service.priced(cost, candidate.added))

    falls = {old.id: history.fall(old.at_peak) for old in known if old.is_open and is_per_request(old)}
    return each(candidates, priced), {id: fall for id, fall in falls.items() if fall}


def _read(job: Job) -> RequestHistory | None:
    assert job.requests
    bins, counted = job.span.bins, Span.of(job.requests, *job.span.key)
    if not len(counted.bins) or np.isin(bins.times[job.windows.analysis :], counted.bins.times).mean() < _COVERED:
        return None
    block = counted.series()
    frames = sorted(set(filter(is_endpoint, block.subroutines)))
    requests = _in_bins(_by_frame(block, frames), counted.bins, bins)
    samples = _by_frame(job.span.series(among=hashes(frames)), frames)
    if samples.sum() < _LEAST_LABELLED * bins.totals.sum():
        frames, samples, requests = [""], bins.totals[None], requests.sum(axis=0, keepdims=True)
    seconds = seconds_by_bin(job.span.files, bins)
    return RequestHistory(service_frame(job.name), frames, samples, requests, seconds, job.windows)


def _by_frame(block: SeriesBlock, frames: Sequence[str]) -> Floats:
    numbers, sums = (
        {frame: at for at, frame in enumerate(frames)},
        np.zeros((len(frames) + 1, block.inclusive.shape[1])),
    )
    np.add.at(sums, np.array([numbers.get(frame, -1) for frame in block.subroutines], int), block.inclusive)
    return sums[:-1]


def _in_bins(values: Floats, own: Bins, wanted: Bins) -> Floats:
    at = own.holding(wanted.times)
    return np.where(at >= 0, values[:, at], 0)


def _compared(job: Job, rise: Candidate, releases: Releases) -> tuple[Sequence[ReleaseDifference], bool]:
    """Return what is slower since a rise than before it, and whether anything was released then."""
    assert job.requests
    start, end, _ = job.span.key
    spans = (max(start, rise.started - 2 * (end - rise.settled)), rise.started), (rise.settled, end)
    before, after = (senders(job.span.files, *span) for span in spans)
    changes = [replace(change, time=0) for change in releases.changes if rise.onset and rise.onset.fit(change) > 0.05]
    least, code = job.scan.least_change, code_of(job.service, releases.files, changes)
    rules = Rules(service_frame(job.name), least, 1, job.service.check.even_margin)
    judgement = judge_counted(Files(job.span.files, job.requests, "cpu", job.budget), [before, after], code, rules)
    ran = {sender.revision for sender in before if sender.first < rise.started - job.tolerance}
    is_released = bool(changes or {sender.revision for sender in after} - ran)
    return [found for found in judgement.differences if found.kind == "slower"] if judgement else [], is_released


def _with_rise(
    job: Job,
    candidates: list[Candidate],
    rise: Candidate,
    slower: Sequence[ReleaseDifference],
    is_released: bool,
    releases: Releases,
) -> list[Candidate]:
    """Return the candidates with a rise in cost per request, unless one of them accounts for it."""
    frame, is_whole = rise.subroutine, not is_endpoint(rise.subroutine)
    rivals = [other for other in candidates if other.standing and coincide(other, rise, job.tolerance)]
    rivals = [other for other in rivals if frame in _endpoints(other)]
    if even := next((found for found in slower if found.subroutine == frame), None):
        named = {found.subroutine for found in slower if found is not even}
        reason = Verdict("attribution", False, f"it is part of an even rise of {frame}", {"subroutine": frame})
        parts = [other for other in rivals if other.subroutine not in named and _endpoints(other) == {frame}]
        candidates = [other.judged(reason) if other in parts else other for other in candidates]
        # The series has the rises of single functions too, which are reported apart.
        size = min(rise.size, even.size * rise.before / even.before)
        found = replace(rise, after=rise.before + size, growth=even.growth)
    elif not rivals and (inner := next((own for own in slower if _endpoints(own) == {frame}), None)):
        # A function that is nearly all of its endpoint passes for traffic in the call tree.
        found = replace(rise, subroutine=inner.subroutine, part=inner.part, callee=inner.callee, growth=inner.growth)
        found = replace(found, before=inner.inclusive, after=inner.inclusive + inner.size)
    else:
        return candidates
    found = found.judged(_NO_RELEASE if is_whole and not is_released else _PER_REQUEST)
    touches = find_touches(releases.changes, found.grown_frames)
    [found] = each([found], lambda own: own.judged(judge_threshold(own, job.scan)))
    [found] = each([found], unless_vague)
    return [*candidates, *each([found], lambda own: rank_by_evidence(own, releases.changes, touches, is_whole))]


def _endpoints(finding: Finding | ReleaseDifference) -> set[str]:
    return {endpoint_of(growth.stack) for growth in finding.growth if growth.after > growth.before}
