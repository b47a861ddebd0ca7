"""Reads a span of one service as arrays, for a scan."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

from perfsift.calls import StackTable
from perfsift.model import Bins, Floats, Ints, SeriesBlock
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import Hashes, ServiceFiles, hashes, seconds
from perfsift.store.parts import read_samples, rebinned
from perfsift.store.series import series_tables
from perfsift.store.stacks import stack_table
from perfsift.store.weights import Period, honest_weights

_CACHED_PARTS = 16  # files never change, and a replay reads the same ones scan after scan


@dataclass(frozen=True)
class Span:
    """The whole bins between two times. It lists its files once, so that every reader sees the same samples."""

    files: ServiceFiles
    parts: tuple[Part, ...]
    key: tuple[int, int, int]  # start, end and width, which with the parts decide the rest
    bins: Bins = field(compare=False)
    weights: Mapping[Period, Floats] = field(compare=False)  # of a sample in each bin; none unless rates are mixed

    @classmethod
    def of(cls, files: ServiceFiles, start: int, end: int, width: int) -> Self:
        start, end = -(-start // width) * width, end // width * width
        catalog = Catalog.of(files, start, end)
        totals = _totals(files, catalog, start, end, width)
        times, bin_of = np.unique(seconds(totals["time"]) // width * width, return_inverse=True)
        periods, counts = totals["period_ns"].fill_null(0).to_numpy(), totals["samples"].to_numpy()
        samples = {
            period or None: np.bincount(bin_of, counts * (periods == period), len(times))
            for period in np.unique(periods).tolist()
        }
        weights = honest_weights(samples) if len(samples) > 1 else {}
        sums = sum((weights.get(period, 1) * some for period, some in samples.items()), np.zeros(len(times)))
        names = set(totals["part"].unique().to_pylist())
        parts = tuple(part for part in catalog.parts() if part.name in names)
        return cls(files, parts, (start, end, width), Bins(times, sums, width), weights)

    def stacks(self) -> tuple[StackTable, sparse.csc_array]:
        """The stacks that have samples, and their counts with a column for each bin."""
        return _binned_stacks(self)

    def series_count(self) -> int:
        """About how many series there are, from the files' footers alone."""
        sizes = (self.files.using("series", part.name, lambda file: file.metadata.num_rows) for part in self.parts)
        return max(sizes, default=0)

    def series(self, shard: int = 0, shards: int = 1) -> SeriesBlock:
        """The series of one of `shards` equal ranges of subroutine ids."""
        return self._series_between((2**64 * shard) // shards, (2**64 * (shard + 1)) // shards - 1)

    def series_of(self, frame: str) -> SeriesBlock:
        """The rows of one subroutine."""
        return self._series_between(*hashes([frame]).tolist() * 2)

    def _series_between(self, low: int, high: int) -> SeriesBlock:
        if not self.parts:
            return SeriesBlock([], [], *np.zeros((2, 0, 0), np.float32))
        tables = [self._series_table(part, low, high) for part in self.parts]
        keys = pa.concat_tables(
            [table.select(["subroutine_id", "caller_id", "subroutine", "caller"]) for table in tables]
        )
        callees, callers = keys["subroutine_id"].to_numpy(), keys["caller_id"].to_numpy()
        order = np.lexsort((callers, callees))
        is_first = np.ones(len(order), bool)
        is_first[1:] = (np.diff(callees[order]) != 0) | (np.diff(callers[order]) != 0)
        row_of = np.empty(len(order), np.int64)
        row_of[order] = np.cumsum(is_first) - 1

        counts = np.zeros((2, is_first.sum(), len(self.bins)), np.float32)
        for part, table, rows in zip(self.parts, tables, _split_like(row_of, tables), strict=True):
            if len(table):
                self._add_series(counts, rows, table, part)
        names = keys.take(order[is_first])
        return SeriesBlock(names["subroutine"].to_pylist(), names["caller"].to_pylist(), *counts)

    def _series_table(self, part: Part, low: int, high: int) -> pa.Table:
        if part.fits(self.bins.width):
            table = _read_series(self.files, part.name, low, high)
        else:
            table = _series_from_samples(self.files, part, self.bins.width)
        ids = table["subroutine_id"].to_numpy()
        return table[np.searchsorted(ids, np.uint64(low)) : np.searchsorted(ids, np.uint64(high), "right")]

    def _add_series(self, counts: np.ndarray, rows: Ints, table: pa.Table, part: Part) -> None:
        size = len(table["own"][0])
        step = part.bin_seconds if part.fits(self.bins.width) else self.bins.width
        times = seconds(table["start"][:1])[0] + step * np.arange(size)
        columns = _columns(times, self.bins.times, self.bins.width)
        inside = np.flatnonzero(columns >= 0)
        weights = self.weights[part.period_ns][columns] if self.weights else None
        columns, starts = np.unique(columns[inside], return_index=True)
        if not len(columns):
            return
        for target, name in zip(counts, ("inclusive", "own"), strict=True):
            values = pc.list_flatten(table[name]).fill_null(0).to_numpy().reshape(-1, size)
            values = values if weights is None else values * weights
            if len(inside) == len(columns) == inside[-1] - inside[0] + 1 == columns[-1] - columns[0] + 1:
                target[rows, columns[0] : columns[-1] + 1] += values[:, inside[0] : inside[-1] + 1]
            else:  # with gaps, or stored in finer bins
                target[np.ix_(rows, columns)] += np.add.reduceat(values[:, inside], starts, axis=1)


def _totals(files: ServiceFiles, catalog: Catalog, start: int, end: int, width: int) -> pa.Table:
    """The samples of each part by time, finely enough for bins of this width."""
    parts, columns = catalog.parts(start, end), ["time", "samples", "period_ns", "part"]
    stored = catalog.rows([part for part in parts if part.fits(width)]).select(columns)
    tables = [stored.filter((start <= (times := seconds(stored["time"]))) & (times < end))]
    for name in (part.name for part in parts if not part.fits(width)):
        for table in read_samples(files, name, columns[1:3], start, end):
            tables.append(table.append_column("part", pa.repeat(name, len(table))))
    return pa.concat_tables(tables)


def _columns(times: Ints, bins: Ints, width: int) -> Ints:
    """The bin of each time, or -1."""
    starts = times // width * width
    found = np.minimum(np.searchsorted(bins, starts), len(bins) - 1)
    return np.where(bins[found] == starts, found, -1).astype(np.int32)


@lru_cache(1)  # two steps of one scan need it
def _binned_stacks(span: Span) -> tuple[StackTable, sparse.csc_array]:
    bins, width = span.bins.times, span.bins.width
    parts = [_read_stacks(span.files, part, None if part.fits(width) else width) for part in span.parts]
    _, first, row_of = np.unique(np.concatenate([part.ids for part in parts]), return_index=True, return_inverse=True)
    rows, values, columns, sizes = [], [], [], []
    for part, renumbered in zip(parts, _split_like(row_of.astype(np.int32), [part.ids for part in parts]), strict=True):
        low, high = np.searchsorted(part.seconds, [bins[0], bins[-1] + width])
        edges = part.counts.indptr[low : high + 1]
        rows.append(renumbered[part.counts.indices[edges[0] : edges[-1]]])
        values.append(part.counts.data[edges[0] : edges[-1]])
        columns.append(_columns(part.seconds[low:high], bins, width))
        sizes.append(np.diff(edges))
    for number, period in enumerate(part.period_ns for part in span.parts if span.weights):
        values[number] = values[number] * np.repeat(span.weights[period][columns[number]], sizes[number])
    cells, bin_of = (np.concatenate(values), np.concatenate(rows)), np.concatenate(columns)
    by_second = sparse.csc_array((*cells, _offsets(np.concatenate(sizes))), shape=(len(first), len(bin_of)))
    if (np.diff(bin_of) < 0).any():  # parts overlap in time
        by_second = by_second[:, np.argsort(bin_of, kind="stable")]
    # Dropping the edges between a bin's seconds joins them, without a copy.
    edges = by_second.indptr[np.searchsorted(np.sort(bin_of), np.arange(len(bins) + 1))]
    counts = sparse.csc_array((by_second.data, by_second.indices, edges), shape=(len(first), len(bins)))
    if len(bin_of) > len(bins):
        counts.sum_duplicates()
    sampled = np.flatnonzero(counts @ np.ones(len(bins)))
    frames = pa.chunked_array([part.frames for part in parts]).take(first[sampled])
    return stack_table(frames.combine_chunks()), counts if len(sampled) == len(first) else counts[sampled]


def _offsets(sizes: Ints) -> Ints:
    """In 32 bits where they fit, or SciPy widens every index to match."""
    offsets = np.append(0, np.cumsum(sizes))
    return offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets


def _split_like(values: Ints, pieces: Sequence[Sized]) -> list[Ints]:
    return np.split(values, np.cumsum([len(piece) for piece in pieces])[:-1])


@dataclass(frozen=True, eq=False)
class _StoredStacks:
    ids: Hashes
    frames: pa.Array
    seconds: Ints
    counts: sparse.csc_array  # a column for each of `seconds`


@lru_cache(_CACHED_PARTS)
def _read_stacks(files: ServiceFiles, part: Part, other_width: int | None) -> _StoredStacks:
    if other_width:
        table = pa.concat_tables(rebinned(files, part, other_width).tables())
    else:
        table = files.read("stacks", part.name, ["stack_id", "frames", "times", "counts"])
    times = pc.dictionary_encode(pc.list_flatten(table["times"]).combine_chunks())
    offsets = _offsets(pc.list_value_length(table["counts"]).to_numpy())
    values = pc.list_flatten(table["counts"]).to_numpy().astype(np.float64)
    counts = sparse.csr_array((values, times.indices.to_numpy(), offsets), shape=(len(table), len(times.dictionary)))
    order = np.argsort(seconds(times.dictionary))
    frames = table["frames"].cast(pa.large_list(pa.large_string())).combine_chunks()
    return _StoredStacks(
        table["stack_id"].to_numpy(), frames, seconds(times.dictionary)[order], counts.tocsc()[:, order]
    )


@lru_cache(2 * _CACHED_PARTS)
def _read_series(files: ServiceFiles, name: str, low: int, high: int) -> pa.Table:
    def read(file: pq.ParquetFile) -> pa.Table:
        spans = [file.metadata.row_group(number).column(0).statistics for number in range(file.num_row_groups)]
        groups = [number for number, ids in enumerate(spans) if ids.min <= high and ids.max >= low]
        return file.read_row_groups(groups, use_threads=False)

    return files.using("series", name, read)


@lru_cache(_CACHED_PARTS)
def _series_from_samples(files: ServiceFiles, part: Part, width: int) -> pa.Table:
    return pa.concat_tables(series_tables(rebinned(files, part, width)))
