"""Reads a span of one service as arrays, for a scan."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from perfsift.calls import StackTable
from perfsift.model import Bins, Ints, SeriesBlock
from perfsift.store import queries
from perfsift.store.layout import Hashes, ServiceFiles, damaged, open_file
from perfsift.store.tables import Samples, seconds, series_table

_CACHED_PARTS = 16  # files never change, and a replay reads the same ones scan after scan


@dataclass(frozen=True)
class _Part:
    name: str
    indexed: bool  # its stored series fit the bins that are asked for; otherwise they are made from its stacks


@dataclass(frozen=True, eq=False)
class Span:
    """The whole bins between two times. It lists its files once, so that every reader sees the same samples."""

    files: ServiceFiles
    bins: Bins
    parts: tuple[_Part, ...]

    @classmethod
    def of(cls, files: ServiceFiles, start: int, end: int, width: int) -> Self:
        start, end = -(-start // width) * width, end // width * width
        if not (paths := files.totals(start, end)):
            return cls(files, Bins(np.array([], np.int64), np.array([]), width), ())
        totals = queries.totals_by_part(paths)
        totals = totals.filter((pc.field("second") >= start) & (pc.field("second") < end))
        times, bin_of = np.unique(totals["second"].to_numpy() // width * width, return_inverse=True)
        widths = dict(zip(totals["part"].to_pylist(), totals["bin_seconds"].to_pylist(), strict=True))
        parts = tuple(_Part(name, width % stored == 0) for name, stored in sorted(widths.items()))
        return cls(files, Bins(times, np.bincount(bin_of, totals["samples"].to_numpy()), width), parts)

    def stacks(self) -> tuple[StackTable, sparse.csc_array]:
        """The stacks that have samples, and their counts with a column for each bin."""
        paths = tuple(self.files.path("stacks", part.name) for part in self.parts)
        return _binned_stacks(paths, tuple(self.bins.times.tolist()), self.bins.width)

    def series_count(self) -> int:
        """About how many series there are, from the files' footers alone."""
        return max(
            (open_file(self.files.path("series", part.name)).metadata.num_rows for part in self.parts), default=0
        )

    def series(self, shard: int = 0, shards: int = 1) -> SeriesBlock:
        """The series of one of `shards` equal ranges of subroutine ids."""
        low, high = (2**64 * shard) // shards, (2**64 * (shard + 1)) // shards - 1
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
        for table, rows in zip(tables, _split_like(row_of, tables), strict=True):
            if len(table):
                self._add_series(counts, rows, table)
        names = keys.take(order[is_first])
        return SeriesBlock(names["subroutine"].to_pylist(), names["caller"].to_pylist(), *counts)

    def _series_table(self, part: _Part, low: int, high: int) -> pa.Table:
        if part.indexed:
            table = _read_series(self.files.path("series", part.name), low, high)
        else:
            table = _series_from_stacks(self.files.path("stacks", part.name), self.bins.width)
        ids = table["subroutine_id"].to_numpy()
        return table[np.searchsorted(ids, np.uint64(low)) : np.searchsorted(ids, np.uint64(high), "right")]

    def _add_series(self, counts: np.ndarray, rows: Ints, table: pa.Table) -> None:
        size = len(table["own"][0])
        times = seconds(table["start"][:1])[0] + table["bin_seconds"][0].as_py() * np.arange(size)
        columns = _columns(times, self.bins.times, self.bins.width)
        inside = np.flatnonzero(columns >= 0)
        columns, starts = np.unique(columns[inside], return_index=True)
        if not len(columns):
            return
        for target, name in zip(counts, ("inclusive", "own"), strict=True):
            values = pc.list_flatten(table[name]).fill_null(0).to_numpy().reshape(-1, size)
            if len(inside) == len(columns) == inside[-1] - inside[0] + 1 == columns[-1] - columns[0] + 1:
                target[rows, columns[0] : columns[-1] + 1] += values[:, inside[0] : inside[-1] + 1]
            else:  # with gaps, or stored in finer bins
                target[np.ix_(rows, columns)] += np.add.reduceat(values[:, inside], starts, axis=1)


def _columns(times: Ints, bins: Ints, width: int) -> Ints:
    """The bin of each time, or -1."""
    starts = times // width * width
    found = np.minimum(np.searchsorted(bins, starts), len(bins) - 1)
    return np.where(bins[found] == starts, found, -1).astype(np.int32)


@lru_cache(1)  # two steps of one scan need it
def _binned_stacks(paths: tuple[Path, ...], bins: tuple[int, ...], width: int) -> tuple[StackTable, sparse.csc_array]:
    parts = [_read_stacks(path) for path in paths]
    _, first, row_of = np.unique(np.concatenate([part.ids for part in parts]), return_index=True, return_inverse=True)
    rows, values, columns, sizes = [], [], [], []
    for part, renumbered in zip(parts, _split_like(row_of.astype(np.int32), [part.ids for part in parts]), strict=True):
        low, high = np.searchsorted(part.seconds, [bins[0], bins[-1] + width])
        edges = part.counts.indptr[low : high + 1]
        rows.append(renumbered[part.counts.indices[edges[0] : edges[-1]]])
        values.append(part.counts.data[edges[0] : edges[-1]])
        columns.append(_columns(part.seconds[low:high], np.array(bins), width))
        sizes.append(np.diff(edges))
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
    return _stack_table(frames.combine_chunks()), counts if len(sampled) == len(first) else counts[sampled]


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
def _read_stacks(path: Path) -> _StoredStacks:
    try:
        table = open_file(path).read(["stack_id", "frames", "times", "counts"]).unify_dictionaries()
    except (OSError, pa.ArrowException) as error:
        raise damaged(path, error) from error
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
def _read_series(path: Path, low: int, high: int) -> pa.Table:
    file = open_file(path)
    spans = [file.metadata.row_group(number).column(0).statistics for number in range(file.num_row_groups)]
    try:
        return file.read_row_groups([number for number, ids in enumerate(spans) if ids.min <= high and ids.max >= low])
    except (OSError, pa.ArrowException) as error:
        raise damaged(path, error) from error


def _series_from_stacks(path: Path, width: int) -> pa.Table:
    stored = _read_stacks(path)
    cells = stored.counts.tocoo()
    samples = Samples(cells.row, stored.seconds[cells.col], cells.data.astype(np.int64))
    return series_table(_stack_table(stored.frames), samples, width)


def _stack_table(frames: pa.Array) -> StackTable:
    names = pc.dictionary_encode(frames.flatten())
    offsets = np.append(0, np.cumsum(pc.list_value_length(frames).to_numpy()))
    return StackTable(names.dictionary.to_pylist(), names.indices.to_numpy().astype(np.int64), offsets)
