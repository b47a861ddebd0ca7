"""Fits a large service's workload in two passes over its parts. The results of both are kept for the next scan.

The first outlines the call tree, in which the entry points are found. The second counts each entry point's samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER
from perfsift.core.counted import CountedStacks, in_batches, summed_rows
from perfsift.core.frames import TRUNCATED, UNKNOWN, is_python, split_frame
from perfsift.core.model import Floats, Hashes, Ints, Mask
from perfsift.core.prefix_tree import NO_NODE, PrefixTree
from perfsift.detect.calltree.call_totals import CallTotals
from perfsift.detect.calltree.entry_points import Groups, find_groups
from perfsift.detect.calltree.outline import Outline
from perfsift.detect.calltree.pooling import Pools
from perfsift.detect.calltree.traffic import deepest_frame, in_blocks, plain_traffic, to_blocks, weigh_traffic
from perfsift.detect.calltree.workload import Workload, count_series
from perfsift.detect.tuning import TUNING
from perfsift.scan.executors import Executor
from perfsift.scan.job import Job
from perfsift.scan.large.tasks import Remembering, packed, unpacked
from perfsift.store.layout import hashes
from perfsift.store.memo import Arrays
from perfsift.store.slices import Slice

# The share of the samples that a call path needs to be in the outline of a part, and in that of the span. The first is
# lower, so that a path of the span is in every part.
_LEAST_IN_PART, _LEAST_IN_SPAN = 1e-4, 3e-4
_FEWEST_BUCKETS, _MOST_BUCKETS = 8, 128

_is_python = lru_cache(1 << 16)(is_python)  # each row group has much the same frames as the last


@dataclass(frozen=True)
class EntryPoints:
    """All that a task needs to put a stack in its traffic group. They are numbered from 1, in order of their ids."""

    ids: tuple[int, ...]
    is_router: tuple[bool, ...]
    buckets: int  # a group's functions are hashed into so many, which stand for them in the estimate of its traffic

    @classmethod
    def of(cls, groups: Groups, frames: Sequence[str], bins: int, most_counts: int) -> tuple[Self, Ints]:
        """Return them, and the group of each number. A frame that enters several groups is ambiguous, and left out."""
        entries = groups.entry[1:]
        kept = 1 + np.flatnonzero(np.bincount(entries, minlength=1)[entries] == 1)
        ids = hashes(frames[frame] for frame in groups.entry[kept])
        kept, ids = kept[np.argsort(ids)], np.sort(ids)
        buckets = 1 << max(most_counts // 2 // (bins * (len(ids) + 1)), 1).bit_length() - 1
        is_router = tuple(np.isin(kept, groups.parent).tolist())
        return cls(tuple(ids.tolist()), is_router, min(max(buckets, _FEWEST_BUCKETS), _MOST_BUCKETS)), np.append(
            0, kept
        )

    def place(self, piece: CountedStacks) -> Ints:
        """Return each stack's number: of its outermost entry point that is no router, or its innermost router, or 0."""
        tree, ids = piece.stacks, np.array(self.ids, np.uint64)
        by_frame = np.where(np.isin(piece.frame_ids, ids), np.searchsorted(ids, piece.frame_ids) + 1, 0)
        first = tree.shallowest(~np.array([True, *self.is_router])[by_frame].take(tree.added))
        nodes = np.where(first != NO_NODE, first, tree.deepest((by_frame > 0).take(tree.added)))
        return np.where(nodes != NO_NODE, by_frame[tree.added[nodes]], 0)

    def bucket_of(self, piece: CountedStacks, number: Ints, python: Mask) -> Ints:
        """Return each stack's bucket, numbered through all groups, by its deepest Python function or else its leaf."""
        tree = piece.stacks
        function_of = tree.leaf
        if python.any() and not python[function_of].all():
            nodes = tree.deepest(python.take(tree.added))
            function_of = np.where(nodes != NO_NODE, tree.added[nodes], function_of)
        return number * self.buckets + (piece.frame_ids[function_of] % np.uint64(self.buckets)).astype(np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class LargeWorkload(Workload):
    """Its `traffic` has a stack for each bucket that has samples, and its groups number the frames as `frames` does."""

    frames: Sequence[str]
    entry_points: EntryPoints
    group_of: Ints  # of each number of those
    bucket_weights: Floats  # what a sample adds to its group's traffic
    calls: CallTotals = field(repr=False)
    by_entry_point: sparse.csr_array = field(repr=False)  # their samples by bin, and what those add to the traffic
    pools: Pools | None = None  # the stacks that judge the candidates, once those are known

    @property
    def entry_frames(self) -> list[str]:
        """The frame of each number of an entry point. The stacks of none have a placeholder."""
        return [UNKNOWN, *(self.frames[frame] for frame in self.traffic.groups.entry[self.group_of[1:]].tolist())]


def fit_large_workload(job: Job, executor: Executor, by_entry_point: bool, tidy: bool = True) -> LargeWorkload:
    """Return the workload. With `tidy`, what earlier scans kept and this one has not used is deleted."""
    span, tasks = job.span, Remembering(executor, job.memo)
    slices, bins = span.slices(), span.bins
    groups, frames = Groups(np.zeros(0, int), np.array([0]), np.array([NO_CALLER]), frozenset()), list[str]()
    if by_entry_point:
        stacks, blocks = _outline(job, tasks, slices)
        table, frames = stacks.table(), list(stacks.frames)
        groups = find_groups(table, blocks, deepest_frame(table, python_frames(frames)))
    entry_points, group_of = EntryPoints.of(groups, frames, job.scan.span // bins.width, job.budget.counts)
    size = len(group_of) * entry_points.buckets
    counts, blind, recent = sparse.csr_array((size, len(bins))), np.zeros(len(bins)), list[CallTotals]()

    def surveyed() -> Iterator[CallTotals]:
        nonlocal counts, blind, recent
        to_groups = sparse.eye_array(len(groups.parent), format="csr")[group_of]
        for piece, arrays in zip(slices, tasks.map(survey, slices, entry_points), strict=True):
            placing = span.placing(piece)
            counts += unpacked("buckets", arrays, len(piece.times)) @ placing
            blind += arrays["blind"] @ placing
            by_group = (unpacked(name, arrays, len(group_of)) @ to_groups for name in ("inclusive", "own"))
            yield (calls := CallTotals(arrays["callees"], arrays["callers"], *by_group))
            if piece.end > job.windows.time(job.windows.analysis):
                recent = [CallTotals.together([*recent, calls])] if recent else [calls]

    calls = in_batches(surveyed(), CallTotals.together, 4)
    if tidy:
        job.memo.keep_only(tasks.used)
    sampled = np.flatnonzero(np.diff(counts.indptr))
    groups, counts = replace(groups, of_stack=group_of[sampled // entry_points.buckets]), counts[sampled].tocsc()
    traffic = (
        weigh_traffic(groups, sampled % entry_points.buckets, counts, in_blocks(counts), bins)
        if by_entry_point
        else plain_traffic(sampled, bins)
    )
    nothing = sparse.csr_array((1, len(groups.parent)))
    watched = _heavy_enough(job, recent[0], traffic.direct)
    return LargeWorkload(
        traffic,
        calls.keys,
        sparse.vstack([calls.inclusive, nothing], "csr"),
        sparse.vstack([calls.own, nothing], "csr"),
        series=_count_series(calls),
        watched=watched,
        watched_part=len(watched) / len(calls.functions[0]),
        blind=job.windows.largest_share(blind, bins.totals),
        frames=frames,
        entry_points=entry_points,
        group_of=group_of,
        bucket_weights=np.bincount(sampled, traffic.weights, size),
        calls=calls,
        by_entry_point=summed_rows(with_traffic(counts, traffic.weights), sampled // entry_points.buckets),
    )


def outline(piece: Slice) -> Arrays:
    """Return the outline of a slice's stacks."""
    found = Outline.of(piece.stacks(), _LEAST_IN_PART, np.ones(len(piece.times)))
    assert found is not None  # a span has only parts with samples in it
    tree = found.stacks
    arrays = {"frames": np.array(tree.frames, object), "shared": tree.shared, "added": tree.added}
    return {**arrays, "offsets": tree.offsets, **packed("paths", found.counts)}


def survey(entry_points: EntryPoints, piece: Slice) -> Arrays:
    """Return a slice's samples by bucket and bin, by call and entry point, and by bin for the blind stacks."""
    numbers, blind = len(entry_points.ids) + 1, np.zeros(len(piece.times))
    counts = sparse.csr_array((numbers * entry_points.buckets, len(piece.times)))

    def each() -> Iterator[CallTotals]:
        nonlocal counts, blind
        for stacks in piece.stacks():
            number, python = entry_points.place(stacks), python_frames(stacks.stacks.frames)
            counts += summed_rows(stacks.counts, entry_points.bucket_of(stacks, number, python), counts.shape[0])
            blind += stacks.counts[np.flatnonzero(_blind(stacks.stacks, python))].sum(axis=0)
            by_number = stacks.totals, number.astype(np.int32), np.arange(len(number) + 1, dtype=np.int32)
            yield CallTotals.of(stacks, sparse.csr_array(by_number, (len(number), numbers)))

    calls = in_batches(each(), CallTotals.together)
    matrices = {**packed("buckets", counts), **packed("inclusive", calls.inclusive), **packed("own", calls.own)}
    return {"callees": calls.callees, "callers": calls.callers, "blind": blind, **matrices}


def with_traffic(counts: sparse.sparray, weights: Floats) -> sparse.csr_array:
    """Return the counts with one more column: what each row adds to its group's traffic."""
    return sparse.hstack([counts, sparse.csr_array((weights * counts.sum(axis=1))[:, None])], "csr")


def python_frames(frames: Sequence[str]) -> Mask:
    return np.fromiter(map(_is_python, frames), bool, len(frames))


def _outline(job: Job, tasks: Remembering, slices: Sequence[Slice]) -> tuple[PrefixTree, Floats]:
    """Return the outline of the span with its counts in blocks of time. New code weighs as if it had always run."""
    totals, is_recent = job.span.bins.totals, np.arange(job.windows.end) >= job.windows.analysis
    by_block = to_blocks(len(totals)).tocsr()
    weights = np.maximum(1 / totals.sum(), (is_recent @ by_block > 0) / totals[is_recent].sum())

    def each() -> Iterator[Outline]:
        for piece, arrays in zip(slices, tasks.map(outline, slices), strict=True):
            tree = PrefixTree(arrays["frames"].tolist(), arrays["shared"], arrays["added"], arrays["offsets"])
            yield Outline(tree, unpacked("paths", arrays, len(piece.times)) @ (job.span.placing(piece) @ by_block))

    whole, least = (
        in_batches(each(), lambda some: Outline.joined(some).pruned(_LEAST_IN_PART / 2, weights)),
        _LEAST_IN_SPAN,
    )
    while (whole := whole.pruned(least, weights)).stacks.depths.sum() > job.budget.depth and least < 1:
        least *= 2
    return whole.stacks, whole.counts.toarray()


def _blind(tree: PrefixTree, python: Mask) -> Mask:
    """Return what `StackTable.blind` would."""
    marked = [(number, frame) for number, frame in enumerate(tree.frames) if frame.startswith((UNKNOWN, TRUNCATED))]
    is_cut = np.isin(np.arange(len(python)), [number for number, frame in marked if frame == TRUNCATED])
    blind = np.isin(tree.leaf, [number for number, frame in marked if split_frame(frame)[0] == UNKNOWN])
    if blind.any():
        blind &= ~tree.containing(python)
    return blind | tree.containing(is_cut) if is_cut.any() else blind


def _heavy_enough(job: Job, recent: CallTotals, traffic: Floats) -> Hashes:
    """Return the functions whose share may have reached the threshold. The others' history need not be read.

    `recent` has at least their samples since any rise, and the extended window has at most its exposure.
    """
    heaviest = max((float(weights.max()) for weights in job.span.weights.values()), default=1)
    exposure = np.maximum(traffic[:, job.windows.extended - 1 :].sum(axis=1), 1e-9)
    ids, callee_of = recent.functions
    return ids[
        np.bincount(callee_of, recent.inclusive @ (heaviest / exposure)) >= TUNING.series.slack * job.scan.least_change
    ]


def _count_series(calls: CallTotals) -> int:
    own, callee_of = calls.own.sum(axis=1), calls.functions[1]
    rows = np.concatenate([np.flatnonzero(own > 0), np.flatnonzero(calls.totals > own)])
    is_own = np.arange(len(rows)) < np.count_nonzero(own)
    order = np.lexsort((rows, callee_of[rows]))
    return count_series(
        callee_of[rows[order]], np.where(calls.callers > 0, np.arange(len(own)) + 1, 0)[rows[order]], is_own[order]
    )
