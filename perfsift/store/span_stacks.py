"""Reads the stacks of a span's parts: the frames of them all, and the counts of those that are asked for."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

from perfsift.core.calls import StackTable, StackTotals
from perfsift.core.model import Bins, Floats, Ints, Mask
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, hashes, seconds
from perfsift.store.parts import rebinned
from perfsift.store.row_groups import in_groups, read_rows
from perfsift.store.stacks import stack_table
from perfsift.store.weights import Period

T = TypeVar("T")

_COUNTS = ["stack_id", "times", "counts"]
_MOST_THREADS = 4


class _Counts(NamedTuple):
    ids: Ints
    times: Ints
    matrix: sparse.csc_array  # a row for each of `ids`, and a column for each of `times`


class StackReader:
    """The stacks and frames are in order of their ids, so no answer depends on how the files are cut."""

    def __init__(self, files: ServiceFiles, parts: Sequence[Part]) -> None:
        # The largest first: it has the frames of nearly every stack, and little is left to read from the others.
        self._files, self._parts = files, sorted(parts, key=lambda part: -part.entries)
        listings = _side_by_side(lambda part: files.read("stacks", part.name, ["stack_id", "samples"]), self._parts)
        listed = pa.concat_tables(listings)
        codes = pc.dictionary_encode(listed["stack_id"].combine_chunks())  # numbered as they first appear
        ids, code_of = codes.dictionary.to_numpy(), codes.indices.to_numpy()
        self._order = np.argsort(ids)
        self._firsts = np.searchsorted(np.maximum.accumulate(code_of), np.arange(len(ids), dtype=code_of.dtype))
        self._ids, row_of = ids[self._order], np.argsort(self._order).astype(np.int32)[code_of]
        self._starts = np.cumsum([0, *map(len, listings)])
        self._samples = [listing["samples"].to_numpy() for listing in listings]
        self._rows = np.split(row_of, self._starts[1:-1])  # for each part, of each of its stacks
        self._latest: tuple[object, tuple[Ints, sparse.csc_array]] | None = None

    @classmethod
    @lru_cache(1)  # every step of a scan needs it
    def of(cls, files: ServiceFiles, parts: tuple[Part, ...]) -> Self:
        return cls(files, parts)

    @cached_property
    def stack_totals(self) -> StackTotals:
        numbers: dict[str, int] = {}
        firsts, flat, depths = self._firsts, [], []
        for part, start, end in zip(self._parts, self._starts, self._starts[1:], strict=False):
            if len(rows := firsts[slice(*np.searchsorted(firsts, [start, end]))] - start):
                table = self._frames(part, rows)
                renumbered = np.array([numbers.setdefault(frame, len(numbers)) for frame in table.frames], np.int32)
                flat.append(renumbered[table.flat])
                depths.append(np.diff(table.offsets))
        frames, ids = list(numbers), hashes(numbers)
        order = np.argsort(ids)
        in_order = np.argsort(order).astype(np.int32)[np.concatenate(flat)]
        offsets = np.append(0, np.cumsum(np.concatenate(depths)))
        stacks = StackTable([frames[frame] for frame in order.tolist()], in_order, offsets)
        return StackTotals(stacks.take(self._order), self.samples_since(0), ids[order])

    def samples_since(self, time: int) -> Floats:
        """Each stack's samples in the parts that reach this time."""
        totals = np.zeros(len(self._ids))
        for part, rows, samples in zip(self._parts, self._rows, self._samples, strict=True):
            if part.last >= time:
                totals[rows] += samples
        return totals

    def counts(
        self, rows: Ints, span: object, bins: Bins, weights: Mapping[Period, Floats]
    ) -> tuple[Ints, sparse.csc_array]:
        """`rows` are in ascending order. `span` stands for the bins and their weights."""
        key, latest = (span, rows.tobytes()), self._latest
        if latest is None or latest[0] != key:
            self._latest = None
            self._latest = latest = key, self._counts(rows, bins, weights)
        return latest[1]

    def _counts(self, rows: Ints, bins: Bins, weights: Mapping[Period, Floats]) -> tuple[Ints, sparse.csc_array]:
        is_wanted, wanted_ids = np.zeros(len(self._ids), bool), self._ids[rows]
        is_wanted[rows] = True
        places = {
            part: np.flatnonzero(is_wanted[part_rows]) for part, part_rows in zip(self._parts, self._rows, strict=True)
        }
        parts = sorted(part for part in places if len(places[part]))
        read = _side_by_side(lambda part: self._part_counts(part, places[part], bins.width, wanted_ids), parts)
        indices, values, columns, sizes = [], [], [], []
        for part, stored in zip(parts, read, strict=True):
            low, high = np.searchsorted(stored.times, [bins.times[0], bins.times[-1] + bins.width])
            edges = stored.matrix.indptr[low : high + 1]
            renumbered = np.searchsorted(wanted_ids, stored.ids).astype(np.int32)
            indices.append(renumbered[stored.matrix.indices[edges[0] : edges[-1]]])
            values.append(stored.matrix.data[edges[0] : edges[-1]])
            columns.append(bins.holding(stored.times[low:high]))
            sizes.append(np.diff(edges))
            if weights:
                values[-1] = values[-1] * np.repeat(weights[part.period_ns][columns[-1]], sizes[-1])
        matrix = np.concatenate(values), np.concatenate(indices), _offsets(np.concatenate(sizes))
        counts = _by_bin(sparse.csc_array(matrix, (len(rows), len(matrix[2]) - 1)), np.concatenate(columns), len(bins))
        is_sampled = counts @ np.ones(len(bins)) != 0
        return rows[is_sampled], counts if is_sampled.all() else _without_empty_rows(counts, is_sampled)

    def _part_counts(self, part: Part, places: Ints, width: int, wanted_ids: Ints) -> _Counts:
        if len(wanted_ids) == len(self._ids):
            return _whole_part(self._files, part, None if part.fits(width) else width)
        if not part.fits(width):
            table = _rebinned(self._files, part, width)
            return _as_counts(table.filter(np.isin(table["stack_id"].to_numpy(), wanted_ids)))
        return _as_counts(self._files.using("stacks", part.name, lambda file: read_rows(file, places, _COUNTS)))

    def _frames(self, part: Part, rows: Ints) -> StackTable:
        def read(file: pq.ParquetFile) -> StackTable:
            groups, within = in_groups(file, rows)
            chunks = [file.read_row_group(group, ["frames"], use_threads=False)["frames"] for group in groups]
            starts = np.cumsum([0, *map(len, chunks)])
            table = stack_table(pa.chunked_array([array for chunk in chunks for array in chunk.chunks]))
            return table.take(np.concatenate([start + offsets for start, offsets in zip(starts, within, strict=False)]))

        return self._files.using("stacks", part.name, read).compact()


def _side_by_side(read: Callable[[Part], T], parts: Sequence[Part]) -> list[T]:
    """These steps of a scan are single tasks, so the other cores have nothing else to do."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(read, parts))


@lru_cache(16)  # files never change, and a replay reads the same ones scan after scan
def _whole_part(files: ServiceFiles, part: Part, other_width: int | None) -> _Counts:
    return _as_counts(_rebinned(files, part, other_width) if other_width else files.read("stacks", part.name, _COUNTS))


def _rebinned(files: ServiceFiles, part: Part, width: int) -> pa.Table:
    return pa.concat_tables(table.select(_COUNTS) for table in rebinned(files, part, width).tables())


def _as_counts(table: pa.Table) -> _Counts:
    times = pc.dictionary_encode(pc.list_flatten(table["times"]).combine_chunks())
    offsets = _offsets(pc.list_value_length(table["counts"]).to_numpy())
    values = pc.list_flatten(table["counts"]).to_numpy().astype(np.float64)
    matrix = sparse.csr_array((values, times.indices.to_numpy(), offsets), shape=(len(table), len(times.dictionary)))
    order = np.argsort(seconds(times.dictionary))
    return _Counts(table["stack_id"].to_numpy(), seconds(times.dictionary)[order], matrix.tocsc()[:, order])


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
