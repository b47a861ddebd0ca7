"""Reads all stacks of a span's parts at once, for a service whose stacks fit in memory."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable, StackTotals
from perfsift.core.model import Bins, Floats, Ints, Mask
from perfsift.core.prefix_tree import PrefixTree
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, hashes
from perfsift.store.slices import Slice
from perfsift.store.stack_files import StackFile, stored_ids
from perfsift.store.stacks import stack_ids
from perfsift.store.weights import Period


class _Counts(NamedTuple):
    times: Ints
    matrix: sparse.csc_array  # a row for each of a part's stacks, and a column for each of `times`


class StackReader:
    """The stacks and frames are in order of their ids, so no answer depends on how the files are cut."""

    def __init__(self, files: ServiceFiles, parts: Sequence[Part]) -> None:
        self._files, self._parts = files, sorted(parts)
        stored = [StackFile.of(files, part.name) for part in self._parts]
        tree, row_of = PrefixTree.joined(table for file in stored for table in file.tables())
        table, ids = tree.table(), hashes(tree.frames)
        order, by_id = np.argsort(ids), np.argsort(stack_ids([table]))
        frames, flat = [tree.frames[frame] for frame in order.tolist()], np.argsort(order).astype(np.int32)[table.flat]
        row_of = np.argsort(by_id).astype(np.int32)[row_of]
        self._rows = np.split(row_of, np.cumsum([file.size.stacks for file in stored])[:-1])  # of each part's stacks
        samples = [files.read("stacks", file.name, ["samples"])["samples"].to_numpy() for file in stored]
        totals = np.bincount(row_of, np.concatenate(samples))
        self.stack_totals = StackTotals(StackTable(frames, flat, table.offsets).take(by_id), totals, ids[order])
        self._latest: tuple[object, tuple[Ints, sparse.csc_array]] | None = None

    @classmethod
    @lru_cache(1)  # every step of a scan needs it
    def of(cls, files: ServiceFiles, parts: tuple[Part, ...]) -> Self:
        return cls(files, parts)

    def counts(self, span: object, bins: Bins, weights: Mapping[Period, Floats]) -> tuple[Ints, sparse.csc_array]:
        """Return the rows that have samples, and their counts. `span` stands for the bins and their weights."""
        if (latest := self._latest) is None or latest[0] != span:
            self._latest = None
            self._latest = latest = span, self._counts(bins, weights)
        return latest[1]

    def _counts(self, bins: Bins, weights: Mapping[Period, Floats]) -> tuple[Ints, sparse.csc_array]:
        rows, indices, values, columns, sizes = np.arange(len(self.stack_totals.stacks)), [], [], [], []
        for part, row_of in zip(self._parts, self._rows, strict=True):
            stored = _whole_part(self._files, part, part.bin_seconds if part.fits(bins.width) else bins.width)
            low, high = np.searchsorted(stored.times, [bins.times[0], bins.times[-1] + bins.width])
            edges = stored.matrix.indptr[low : high + 1]
            indices.append(row_of[stored.matrix.indices[edges[0] : edges[-1]]])
            values.append(stored.matrix.data[edges[0] : edges[-1]])
            columns.append(bins.holding(stored.times[low:high]))
            sizes.append(np.diff(edges))
            if weights:
                values[-1] = values[-1] * np.repeat(weights[part.period_ns][columns[-1]], sizes[-1])
        matrix = np.concatenate(values), np.concatenate(indices), _offsets(np.concatenate(sizes))
        counts = _by_bin(sparse.csc_array(matrix, (len(rows), len(matrix[2]) - 1)), np.concatenate(columns), len(bins))
        is_sampled = counts @ np.ones(len(bins)) != 0
        return rows[is_sampled], counts if is_sampled.all() else _without_empty_rows(counts, is_sampled)


@lru_cache(4)
def fit_together(files: ServiceFiles, parts: tuple[Part, ...], most_depth: int, most_counts: int) -> bool:
    """Return whether the parts' distinct stacks have at most so many frames in all, and so many counts."""
    stored = [StackFile.of(files, part.name) for part in parts]
    if sum(file.size.counts for file in stored) > most_counts or any(file.size.depth > most_depth for file in stored):
        return False
    if sum(file.size.depth for file in stored) <= most_depth:
        return True
    seen, depth = np.zeros(0, np.uint64), 0
    for file in stored:
        ids, depths = stored_ids(files, file.name), np.concatenate([tree.depths for tree, _ in file.trees()])
        seen, depth = np.union1d(seen, ids), depth + int(depths[~np.isin(ids, seen)].sum())
        if depth > most_depth:
            return False
    return True


@lru_cache(16)  # files never change, and a replay reads the same ones scan after scan
def _whole_part(files: ServiceFiles, part: Part, width: int) -> _Counts:
    whole = Slice.of(files, part, width)
    matrix = sparse.vstack(list(whole.counts()), format="csr").tocsc()
    sampled = np.flatnonzero(np.diff(matrix.indptr))
    return _Counts(whole.times[sampled], matrix[:, sampled])


def _by_bin(by_time: sparse.csc_array, bin_of: Ints, bins: int) -> sparse.csc_array:
    if (np.diff(bin_of) < 0).any():  # parts overlap in time
        by_time = by_time[:, np.argsort(bin_of, kind="stable")]
    # Dropping the edges between the columns of one bin joins them, without a copy.
    edges = by_time.indptr[np.searchsorted(np.sort(bin_of), np.arange(bins + 1))]
    counts = sparse.csc_array((by_time.data, by_time.indices, edges), shape=(by_time.shape[0], bins))
    if len(np.unique(bin_of)) < len(bin_of):
        counts.sum_duplicates()
    return counts


def _without_empty_rows(counts: sparse.csc_array, is_sampled: Mask) -> sparse.csc_array:
    """No cell moves, so new row numbers do what indexing would, several times as fast."""
    if not counts.data.all():
        counts.eliminate_zeros()
    number = (np.cumsum(is_sampled) - 1).astype(counts.indices.dtype)
    return sparse.csc_array((counts.data, number[counts.indices], counts.indptr), (is_sampled.sum(), counts.shape[1]))


def _offsets(sizes: Ints) -> Ints:
    """In 32 bits where they fit, or SciPy widens every index to match."""
    offsets = np.append(0, np.cumsum(sizes))
    return offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets
