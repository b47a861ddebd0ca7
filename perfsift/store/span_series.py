"""Joins the series of a span's parts into one block."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from perfsift.calls import call_keys
from perfsift.model import Bins, Floats, Ints, SeriesBlock
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import rebinned
from perfsift.store.series import series_tables
from perfsift.store.weights import Period

Ids = tuple[int, int]  # the lowest and the highest

_KEYS = ["subroutine_id", "caller_id", "subroutine", "caller"]
_COUNTS = ["inclusive", "own"]


class _Piece(NamedTuple):
    """Some adjacent rows of one part: few enough to stay in the processor's cache."""

    keys: pa.Table
    times: Ints
    counts: Floats  # inclusive and own, by rows, by times


def read_series(
    files: ServiceFiles, parts: Sequence[Part], bins: Bins, weights: Mapping[Period, Floats], ids: Ids, keep: bool
) -> SeriesBlock:
    """With `keep`, what was read stays in memory: a replay reads the same files scan after scan."""
    read = _read_and_keep if keep else _read
    pieces = [(part, piece) for part in parts for piece in read(files, part, bins.width, ids)]
    if not pieces:
        return SeriesBlock([], [], np.zeros(0, np.uint64), *np.zeros((2, 0, len(bins)), np.float32))
    keys = pa.concat_tables([piece.keys for _, piece in pieces])
    callees, callers = keys["subroutine_id"].to_numpy(), keys["caller_id"].to_numpy()
    order = np.lexsort((callers, callees))
    is_first = np.append(True, (np.diff(callees[order]) != 0) | (np.diff(callers[order]) != 0))
    row_of = np.empty(len(order), np.int64)
    row_of[order] = np.cumsum(is_first) - 1

    counts, done = np.zeros((2, is_first.sum(), len(bins)), np.float32), 0
    while pieces:  # each is let go as soon as it is added
        part, piece = pieces.pop(0)
        columns = bins.holding(piece.times)
        values = piece.counts * weights[part.period_ns][columns] if weights else piece.counts
        _add(counts, row_of[done : done + len(piece.keys)], columns, values)
        done += len(piece.keys)
    firsts = order[is_first]
    names = keys.take(firsts)
    calls = call_keys(callees[firsts], callers[firsts])
    return SeriesBlock(names["subroutine"].to_pylist(), names["caller"].to_pylist(), calls, *counts)


def _add(counts: Floats, rows: Ints, columns: Ints, values: Floats) -> None:
    inside = np.flatnonzero(columns >= 0)
    columns, starts = np.unique(columns[inside], return_index=True)
    if not len(columns):
        return
    if len(inside) == len(columns) == inside[-1] - inside[0] + 1 == columns[-1] - columns[0] + 1:
        counts[:, rows, columns[0] : columns[-1] + 1] += values[..., inside[0] : inside[-1] + 1]
    else:  # with gaps, or stored in finer bins
        counts[:, rows[:, None], columns] += np.add.reduceat(values[..., inside], starts, axis=-1)


def _read(files: ServiceFiles, part: Part, width: int, ids: Ids) -> list[_Piece]:
    if not part.fits(width):
        return _pieces(_from_samples(files, part, width), width, ids)
    lows, highs = _group_ids(files, part.name)
    groups = np.flatnonzero((lows <= np.uint64(ids[1])) & (highs >= np.uint64(ids[0]))).tolist()

    def read(file: pq.ParquetFile) -> list[_Piece]:
        tables = (file.read_row_group(group, [*_KEYS, "start", *_COUNTS], use_threads=False) for group in groups)
        return _pieces(tables, part.bin_seconds, ids)

    return files.using("series", part.name, read) if groups else []


_read_and_keep = lru_cache(24)(_read)


def _pieces(tables: Iterable[pa.Table], step: int, ids: Ids) -> list[_Piece]:
    pieces = []
    for table in tables:
        stored = table["subroutine_id"].to_numpy()
        table = table[np.searchsorted(stored, np.uint64(ids[0])) : np.searchsorted(stored, np.uint64(ids[1]), "right")]
        if len(table):
            counts = np.empty((2, len(table), len(table["own"][0])), np.float32)
            for target, name in zip(counts, _COUNTS, strict=True):
                values = pc.list_flatten(table[name])
                target.ravel()[:] = (values.fill_null(0) if values.null_count else values).to_numpy()
            times = seconds(table["start"][:1])[0] + step * np.arange(counts.shape[2])
            pieces.append(_Piece(table.select(_KEYS), times, counts))
    return pieces


@lru_cache(256)
def _group_ids(files: ServiceFiles, name: str) -> Ints:
    """The lowest and the highest id in each row group."""

    def read(file: pq.ParquetFile) -> Ints:
        ends = (file.metadata.row_group(number).column(0).statistics for number in range(file.num_row_groups))
        return np.array([(one.min, one.max) for one in ends], np.uint64).T

    return files.using("series", name, read)


@lru_cache(16)
def _from_samples(files: ServiceFiles, part: Part, width: int) -> list[pa.Table]:
    return list(series_tables(rebinned(files, part, width)))
