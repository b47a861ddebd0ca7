"""Joins the series of a span's parts into one block."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import call_keys
from perfsift.core.model import Bins, Floats, Hashes, Ints, Mask, SeriesBlock
from perfsift.store.catalog import Part
from perfsift.store.layout import SCHEMAS, ServiceFiles, seconds
from perfsift.store.parts import rebinned
from perfsift.store.row_groups import read_rows
from perfsift.store.series import series_tables
from perfsift.store.weights import Period

Ids = tuple[int, int]  # the lowest and the highest

_KEYS = ["subroutine_id", "caller_id", "subroutine", "caller"]
_COUNTS = ["inclusive", "own"]
_AS_READ = pa.schema(
    [SCHEMAS["series"].field(name) for name in (*_KEYS, "start")] + [(name, pa.list_(pa.float32())) for name in _COUNTS]
)


def read_series(
    files: ServiceFiles,
    parts: Sequence[Part],
    bins: Bins,
    weights: Mapping[Period, Floats],
    ids: Ids,
    among: Hashes | None = None,
) -> SeriesBlock:
    """In order of the subroutines' ids. `among` narrows their range to some of them."""
    # Few shards mean a small service, and that stays in memory: a replay reads the same files scan after scan.
    read = _read_and_keep if among is None and ids[1] - ids[0] >= 2**63 - 1 else partial(_read, among=among)
    stored = [(part, table) for part in parts if (table := read(files, part, bins.width, ids))]
    if not stored:
        return SeriesBlock([], [], np.zeros(0, np.uint64), *np.zeros((2, 0, len(bins)), np.float32))
    keys = pa.concat_tables([table.select(_KEYS) for _, table in stored])
    callees, callers = keys["subroutine_id"].to_numpy(), keys["caller_id"].to_numpy()
    order = np.lexsort((callers, callees))
    is_first = np.append(True, (np.diff(callees[order]) != 0) | (np.diff(callers[order]) != 0))
    row_of = np.empty(len(order), np.int64)
    row_of[order] = np.cumsum(is_first) - 1

    counts, is_filled, done = _zeros(int(is_first.sum()), len(bins)), np.zeros(len(bins), bool), 0
    for part, table in stored:
        step = part.bin_seconds if part.fits(bins.width) else bins.width
        columns = bins.holding(seconds(table["start"][:1])[0] + step * np.arange(len(table["own"][0])))
        weight = weights[part.period_ns][columns] if weights else None
        for target, name in zip(counts, _COUNTS, strict=True):
            _add(target, row_of[done : done + len(table)], columns, table[name], weight, is_filled)
        is_filled[columns[columns >= 0]] = True
        done += len(table)
    firsts = order[is_first]
    names, calls = keys.take(firsts), call_keys(callees[firsts], callers[firsts])
    return SeriesBlock(names["subroutine"].to_pylist(), names["caller"].to_pylist(), calls, *counts)


def _zeros(rows: int, bins: int) -> Floats:
    """From Arrow's pool, which hands the same memory to shard after shard. Fresh pages cost more than filling them."""
    counts = np.frombuffer(pa.allocate_buffer(2 * rows * bins * 4), np.float32).reshape(2, rows, bins)
    counts.fill(0)
    return counts


def _add(
    counts: Floats, rows: Ints, columns: Ints, lists: pa.ChunkedArray, weight: Floats | None, is_filled: Mask
) -> None:
    inside = np.flatnonzero(columns >= 0)
    bins, starts = np.unique(columns[inside], return_index=True)
    if not len(bins):
        return
    # Adding takes several passes, and is only needed with gaps, finer bins, or another part in the same bins.
    is_plain = len(inside) == len(bins) == inside[-1] - inside[0] + 1 == bins[-1] - bins[0] + 1
    can_copy = is_plain and not is_filled[bins].any()
    for chunk in lists.chunks:
        flat, chunk_rows, rows = chunk.flatten(), rows[: len(chunk)], rows[len(chunk) :]
        values = (flat.fill_null(0) if flat.null_count else flat).to_numpy().reshape(-1, len(columns))
        values = values if weight is None else values * weight
        if can_copy:
            counts[chunk_rows, bins[0] : bins[-1] + 1] = values[:, inside[0] : inside[-1] + 1].astype(
                np.float32, copy=False
            )
        else:
            counts[np.ix_(chunk_rows, bins)] += np.add.reduceat(values[:, inside], starts, axis=1)


def _read(files: ServiceFiles, part: Part, width: int, ids: Ids, among: Hashes | None = None) -> pa.Table | None:
    table = None if part.fits(width) else _from_samples(files, part, width)
    stored = _stored_ids(files, part.name) if table is None else table["subroutine_id"].to_numpy()
    rows = np.flatnonzero((np.uint64(ids[0]) <= stored) & (stored <= np.uint64(ids[1])))
    if among is not None:
        rows = rows[pc.is_in(stored[rows], pa.array(among)).to_numpy(zero_copy_only=False)]
    if not len(rows):
        return None
    if table is not None:
        return table.take(rows)
    return files.using("series", part.name, lambda file: read_rows(file, rows, _AS_READ.names, _AS_READ))


_read_and_keep = lru_cache(24)(_read)


@lru_cache(32)
def _stored_ids(files: ServiceFiles, name: str) -> Hashes:
    ids: Hashes = files.read("series", name, ["subroutine_id"])["subroutine_id"].to_numpy()
    return ids


@lru_cache(16)
def _from_samples(files: ServiceFiles, part: Part, width: int) -> pa.Table:
    return pa.concat_tables(series_tables(rebinned(files, part, width)))
