"""Joins the series of a span's parts into one block. It holds one part's at a time, however many there are."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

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

_IDS, _NAMES, _COUNTS = ("subroutine_id", "caller_id"), ("subroutine", "caller"), ("inclusive", "own")
_COUNTED = (*_IDS, "start", *_COUNTS)
_AS_READ = pa.schema(
    [SCHEMAS["series"].field(name) for name in (*_IDS, *_NAMES, "start")]
    + [(name, pa.list_(pa.float32())) for name in _COUNTS]
)


class _Rows(NamedTuple):
    """Some rows of a part's series."""

    places: Ints
    callees: Hashes
    callers: Hashes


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
    callees, callers = _distinct_calls(_rows(files, part, bins.width, ids, among) for part in parts)
    keys = call_keys(callees, callers)
    by_key = np.argsort(keys)
    ordered, names, is_named = keys[by_key], np.empty((2, len(keys)), object), np.zeros(len(keys), bool)
    counts, is_filled = _zeros(len(keys), len(bins)), np.zeros(len(bins), bool)
    for part in parts:
        if (table := read(files, part, bins.width, ids, _COUNTED)) is None:
            continue
        rows = by_key[np.searchsorted(ordered, call_keys(*(table[name].to_numpy() for name in _IDS)))]
        if len(new := np.flatnonzero(~is_named[rows])):
            named = read(files, part, bins.width, ids, _NAMES)
            assert named is not None
            names[:, rows[new]], is_named[rows] = [named[name].take(new).to_numpy() for name in _NAMES], True
        step = part.bin_seconds if part.fits(bins.width) else bins.width
        columns = bins.holding(seconds(table["start"][:1])[0] + step * np.arange(len(table["own"][0])))
        weight = weights[part.period_ns][columns] if weights else None
        for target, name in zip(counts, _COUNTS, strict=True):
            _add(target, rows, columns, table[name], weight, is_filled)
        is_filled[columns[columns >= 0]] = True
    return SeriesBlock(names[0].tolist(), names[1].tolist(), keys, *counts)


def _distinct_calls(parts: Iterable[_Rows]) -> tuple[Hashes, Hashes]:
    """Return the ids of the callees and the callers in any of the parts, in order."""
    keys = callees = callers = np.zeros(0, np.uint64)
    for rows in parts:
        if not np.array_equal(np.sort(call_keys(rows.callees, rows.callers)), keys):
            callees, callers = np.append(callees, rows.callees), np.append(callers, rows.callers)
            keys, firsts = np.unique(call_keys(callees, callers), return_index=True)
            callees, callers = callees[firsts], callers[firsts]
    order = np.lexsort((callers, callees))
    return callees[order], callers[order]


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


def _rows(files: ServiceFiles, part: Part, width: int, ids: Ids, among: Hashes | None) -> _Rows:
    table = _stored_ids(files, part.name) if part.fits(width) else _from_samples(files, part, width)
    callees, callers = (table[name].to_numpy() for name in _IDS)
    rows = np.flatnonzero((np.uint64(ids[0]) <= callees) & (callees <= np.uint64(ids[1])))
    if among is not None:
        rows = rows[pc.is_in(callees[rows], pa.array(among)).to_numpy(zero_copy_only=False)]
    return _Rows(rows, callees[rows], callers[rows])


def _read(
    files: ServiceFiles, part: Part, width: int, ids: Ids, columns: tuple[str, ...], among: Hashes | None = None
) -> pa.Table | None:
    if not len(rows := _rows(files, part, width, ids, among).places):
        return None
    if not part.fits(width):
        return _from_samples(files, part, width).take(rows)
    schema = pa.schema(map(_AS_READ.field, columns))
    return files.using("series", part.name, lambda file: read_rows(file, rows, columns, schema))


_read_and_keep = lru_cache(48)(_read)


@lru_cache(32)
def _stored_ids(files: ServiceFiles, name: str) -> pa.Table:
    return files.read("series", name, _IDS).combine_chunks()


@lru_cache(16)
def _from_samples(files: ServiceFiles, part: Part, width: int) -> pa.Table:
    return pa.concat_tables(series_tables(rebinned(files, part, width)))
