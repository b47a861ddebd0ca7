"""Reads the stacks that judge a large service's candidates: only the recent hours, and pooled around what changed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.counted import in_batches
from perfsift.core.model import Floats, Hashes
from perfsift.core.prefix_tree import PrefixTree
from perfsift.core.units import DAY
from perfsift.detect.calltree.pooling import Focus, Pools, Ranking
from perfsift.detect.calltree.traffic import Traffic
from perfsift.detect.series.windows import Windows
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job
from perfsift.scan.large.workload import EntryPoints, LargeWorkload, python_frames, with_traffic
from perfsift.store.layout import hashes
from perfsift.store.reading import Span
from perfsift.store.slices import Slice

_BASELINE = 6  # in lengths of the recent windows, as the prefilter's longer one
_RANKED = 2  # so many of those lengths before them, and the windows themselves, decide which pools there are
_LEAST_BASELINE = 3 * DAY  # which shows a daily season


def with_pools(
    job: Job, executor: Executor, workload: LargeWorkload, judged: Sequence[str], changed: Sequence[str]
) -> LargeWorkload:
    """Return the workload with its pools. The `judged` frames come first in the focus, then others that `changed`."""
    span = job.span.since(_first_bin(job))
    slices, named = span.slices(), hashes(judged)
    ids = np.concatenate([named, workload.calls.neighbours(named), hashes(changed)])
    focus = Focus.among(ids, workload.calls, job.budget.pools(span.usual_depth(), len(span.bins)))
    near = job.span.since(max(job.windows.analysis - _RANKED * job.windows.recent, _first_bin(job))).slices()
    rankings = executor.map(rank, near, workload.entry_points, focus)
    chosen = in_batches(rankings, lambda some: Ranking.together(some, focus)).chosen(focus)
    filled = executor.map(fill, slices, span, workload.entry_points, workload.bucket_weights, focus, chosen)
    return replace(workload, pools=in_batches(filled, Pools.together))


def with_entry_points(job: Job, workload: LargeWorkload) -> LargeWorkload:
    """Return the workload with a pool for each entry point, which shows their traffic. No stack is read."""
    first, counts = _first_bin(job), workload.by_entry_point
    recent, whole = counts[:, first:-1], counts[:, :-1].sum(axis=1)
    numbers = np.flatnonzero(recent.sum(axis=1))
    weights = counts[:, [-1]].toarray()[numbers, 0] / whole[numbers]
    stacks = StackTable.of([(workload.entry_frames[number],) for number in numbers.tolist()])
    keys, counts = numbers.astype(np.uint64), with_traffic(recent[numbers], weights)
    return replace(workload, pools=Pools(PrefixTree.of(stacks), keys, numbers, whole[numbers], counts))


def rank(entry_points: EntryPoints, focus: Focus, piece: Slice) -> Ranking:
    rankings = (Ranking.of(*focus.pools_of(some, entry_points.place(some), some.totals)) for some in piece.stacks())
    return in_batches(rankings, lambda some: Ranking.together(some, focus))


def fill(span: Span, entry_points: EntryPoints, weights: Floats, focus: Focus, chosen: Hashes, piece: Slice) -> Pools:
    """Return a slice's pools, with a column for each of the span's bins, and one for what they add to the traffic."""

    def each() -> Iterator[Pools]:
        for stacks in piece.stacks():
            number, counts = entry_points.place(stacks), stacks.counts @ span.placing(piece)
            bucket = entry_points.bucket_of(stacks, number, python_frames(stacks.stacks.frames))
            counts = with_traffic(counts, weights[bucket])
            yield Pools.of(
                replace(stacks, counts=counts), number, *focus.pools_of(stacks, number, stacks.totals), chosen
            )

    return in_batches(each(), Pools.together)


def pooled(
    job: Job, workload: LargeWorkload, judged: Iterable[str]
) -> tuple[StackTable, sparse.csc_array, Traffic, Windows]:
    """Return the pools as a call tree takes them. The frames include the `judged` and the entry points."""
    pools, traffic, first, old = workload.pools, workload.traffic, _first_bin(job), job.windows
    assert pools is not None
    groups, table, counts = traffic.groups, pools.stacks.table(), pools.counts[:, :-1].tocsc()
    entering = {*groups.entry.tolist(), *(frame for call in groups.entry_calls for frame in call)} - {NO_CALLER}
    names = {frame: workload.frames[frame] for frame in sorted(entering)}
    stacks = replace(table, frames=list(dict.fromkeys([*table.frames, *names.values(), *judged])))
    number = {frame: stacks.number[name] for frame, name in names.items()} | {NO_CALLER: NO_CALLER}
    groups = replace(
        groups,
        of_stack=workload.group_of[pools.group],
        entry=np.array([number[frame] for frame in groups.entry.tolist()]),
        entry_calls=frozenset((number[caller], number[callee]) for caller, callee in groups.entry_calls),
    )
    weights = pools.counts[:, [-1]].toarray()[:, 0] / counts.sum(axis=1)
    traffic = replace(
        traffic, groups=groups, direct=traffic.direct[:, first:], overall=traffic.overall[:, first:], weights=weights
    )
    windows = replace(
        old, bins=job.span.since(first).bins, analysis=old.analysis - first, extended=old.extended - first
    )
    return stacks, counts, traffic, windows


def _first_bin(job: Job) -> int:
    windows = job.windows
    return max(
        min(windows.analysis - _BASELINE * windows.recent, windows.bins.at(job.analysis_start - _LEAST_BASELINE)), 0
    )
