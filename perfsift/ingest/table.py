"""Turns a table with the columns `time`, `stack` and `count` into profiles, a column at a time."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints, Profile
from perfsift.core.source import HOST_KEYS, shown
from perfsift.ingest.folded import split_stack
from perfsift.tables.counts import check_counts, parse_counts, round_counts
from perfsift.tables.times import check_times, from_epoch, parse_times

REQUIRED = ("time", "stack", "count")
COLUMNS = (*REQUIRED, "revision")

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

log = logging.getLogger(__name__)


def column_name(heading: str) -> str:
    return heading.strip().casefold()


def find_columns(headings: Sequence[str], place: str) -> dict[str, int]:
    """The position of each column that perfsift reads."""
    names = [column_name(heading) for heading in headings]
    for name in COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}", "Keep one of the two.", place)
        if name in REQUIRED and name not in names:
            cause = f"there is no column {name!r} among {', '.join(map(shown, headings[:20]))}"
            raise InputError(cause, "Name the columns time, stack and count.", place)
    positions = {name: names.index(name) for name in COLUMNS if name in names}
    if hosts := [names.index(key) for key in HOST_KEYS if key in names]:
        positions["host"] = hosts[0]
    if ignored := [shown(headings[at]) for at, name in enumerate(names) if name and at not in positions.values()]:
        log.info("%s: ignoring the column%s %s", place, "s" * (len(ignored) > 1), ", ".join(ignored))
    return positions


@dataclass(frozen=True)
class _Column:
    name: str
    cells: pa.ChunkedArray
    place: Callable[[int], str]  # of a row

    @property
    def type(self) -> pa.DataType:
        return self.cells.type.value_type if pa.types.is_dictionary(self.cells.type) else self.cells.type

    @property
    def is_text(self) -> bool:
        return self.type in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())

    def numbers(self) -> Ints | Floats:
        if pa.types.is_signed_integer(self.type):
            return np.asarray(self.cells.cast(pa.int64()))
        if pa.types.is_integer(self.type) or pa.types.is_floating(self.type) or pa.types.is_decimal(self.type):
            return np.asarray(self.cells.cast(pa.float64(), safe=False))
        raise self.wrong_type()

    def distinct(self) -> tuple[pa.Array, Ints, Callable[[int], str]]:
        """The texts that occur, each row's index into them, and the place where each first occurs."""
        cells = self.cells if pa.types.is_dictionary(self.cells.type) else self.cells.dictionary_encode()
        encoded = cells.cast(pa.dictionary(pa.int32(), pa.large_string())).unify_dictionaries()
        texts = encoded.chunk(0).dictionary
        index = np.concatenate([np.asarray(chunk.indices.fill_null(len(texts))) for chunk in encoded.chunks])
        texts = pa.concat_arrays([texts, pa.array([""], texts.type)])
        used = np.zeros(len(texts), bool)
        used[index] = True
        index = (used.cumsum(dtype=np.int32) - 1)[index]
        return texts.filter(used), index, lambda text: self.place(int((index == text).argmax()))

    def wrong_type(self) -> InputError:
        remedy = "Give `time` as timestamps, numbers or text, `stack` as text and `count` as numbers."
        return InputError(f"the column {self.name!r} holds {self.type}", remedy, self.place(0))


def table_profiles(table: pa.Table, place: Callable[[int], str], decimal_mark: str | None = ".") -> list[Profile]:
    """One profile for each revision in a table whose columns are named by `find_columns`. `place` names a row."""
    if not table.num_rows:
        return []
    columns = {name: _Column(name, table[name], place) for name in table.column_names}
    for name in REQUIRED:
        if table[name].null_count:
            row = pc.index(table[name].is_null(), True).as_py()
            raise InputError(f"the {name} is missing", "Fill it in, or remove the row.", place(row))
    if not columns["stack"].is_text:
        raise columns["stack"].wrong_type()
    texts, stack_index, _ = columns["stack"].distinct()
    stacks = [split_stack(text) for text in texts.to_pylist()]
    times = _times(columns["time"])
    counts = round_counts(_counts(columns["count"], decimal_mark), stack_index, times)
    host = _only_value(columns["host"]) if "host" in columns else ""
    if "host" in columns and not host:
        log.info("%s: ignoring the column 'host', which does not name one host", place(0))
    if "revision" not in columns:
        return [Profile(stacks, stack_index, times, counts, host=host)]
    return [
        Profile(stacks, stack_index[rows], times[rows], counts[rows], revision or None, host=host)
        for revision, rows in _rows_by_text(columns["revision"])
    ]


def _only_value(column: _Column) -> str:
    """Empty if the rows have several."""
    if pa.types.is_nested(column.type):
        return ""
    values = {str(value).strip() for value in column.cells.unique().to_pylist() if value is not None}
    return values.pop() if len(values) == 1 else ""


def _times(column: _Column) -> Ints:
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        stamps = column.cells.cast(column.type if pa.types.is_timestamp(column.type) else pa.timestamp("ms"))
        seconds = _seconds(stamps)
        check_times(seconds, lambda row: np.datetime64(int(seconds[row]), "s"), column.place)
        return seconds
    if not column.is_text:
        return from_epoch(column.numbers(), column.place)
    texts, index, place = column.distinct()
    for zone in ("UTC", None):  # every row may have a time of its own, so let Arrow read clean ISO 8601
        with suppress(pa.ArrowInvalid):
            seconds = _seconds(texts.cast(pa.timestamp("ns", zone)))
            check_times(seconds, texts.__getitem__, place)
            return seconds[index]
    return parse_times(texts.to_pylist(), place)[index]


def _seconds(stamps: pa.Array | pa.ChunkedArray) -> Ints:
    ticks: Ints = np.asarray(stamps.cast(pa.int64()))
    return ticks // _TICKS_PER_SECOND[stamps.type.unit]


def _counts(column: _Column, decimal_mark: str | None) -> Ints | Floats:
    if column.is_text:
        texts, index, place = column.distinct()
        return parse_counts(texts.to_pylist(), place, decimal_mark)[index]
    counts = column.numbers()
    check_counts(counts, column.place)
    return counts


def _rows_by_text(column: _Column) -> list[tuple[str, Ints]]:
    texts, index, _ = column.distinct()
    trimmed = pc.utf8_trim_whitespace(texts).dictionary_encode()
    index = np.asarray(trimmed.indices)[index]
    groups = np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1])
    return list(zip(trimmed.dictionary.to_pylist(), groups, strict=True))
