"""Tables in Parquet, read a column at a time by pyarrow."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.tables.documents import column_of
from perfsift.tables.names import clean
from perfsift.tables.table import Coded, Column, Schema, Table, Timestamps, check_cells, distinct

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(source: Source, schema: Schema | None = None) -> Table:
    """Returns the columns of `schema`, or else all of them, with those of a struct as `struct.field`."""
    try:
        layout = pq.ParquetFile(pa.BufferReader(source.data))
        if schema:
            stored = layout.schema_arrow.names
            chosen = {name: stored[at] for name, at in schema.positions(stored, source.name).items()}
            arrow = _read(source, layout, list(chosen.values()))
            named = {name: arrow[heading] for name, heading in chosen.items()}
            columns = [_column(name, cells) for name, cells in named.items()]
        else:
            _check_size(source, layout)
            arrow = _read(source, layout, None).flatten()
            headings = distinct([clean(name) for name in arrow.column_names])
            columns = [
                _column(heading, cells, may_be_binary=True)
                for heading, cells in zip(headings, arrow.columns, strict=True)
            ]
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        reason = str(error).strip().partition("\n")[0]
        cause = f"this Parquet file cannot be read ({reason[:200]!r})"
        raise InputError(cause, "Copy or write it again.", source.name) from error
    table = Table(source.name, columns, lambda row: f"{source.name}: row {row + 1}")
    for name in schema.required if schema else ():
        if named[name].null_count:
            raise table.missing(table[name], int(named[name].is_null().to_numpy().argmax()))
    return table


def _check_size(source: Source, file: pq.ParquetFile) -> None:
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    check_cells(sum(group.num_rows for group in groups) * file.metadata.num_columns, source.name)
    file.scan_contents()  # pyarrow aborts the process if asked about a damaged column, but this raises an error
    check_cells(sum(group.column(at).num_values for group in groups for at in range(group.num_columns)), source.name)


def _read(source: Source, layout: pq.ParquetFile, names: list[str] | None) -> pa.Table:
    """Reads texts as dictionaries, or every row would hold its own copy of a long name or stack."""
    texts = [at for at, column in enumerate(layout.schema) if column.physical_type == "BYTE_ARRAY"]
    file = pq.ParquetFile(pa.BufferReader(source.data), metadata=layout.metadata, read_dictionary=texts)
    # Before 27, pyarrow cannot join the groups of a nested column that it reads as a dictionary.
    groups = [file.read_row_group(group, names) for group in range(file.num_row_groups)]
    return pa.concat_tables(groups or [file.read(names)])


def _column(heading: str, cells: pa.ChunkedArray, may_be_binary: bool = False) -> Column:
    """Bytes must be UTF-8, unless the column `may_be_binary`: they are then escaped."""
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if kind in _TEXT_TYPES:
        return Column(heading, _coded(cells, may_be_binary))
    if pa.types.is_timestamp(kind):  # stored in UTC, whatever its zone
        column = Column(heading, _timestamps(cells))
    elif pa.types.is_date(kind):
        column = Column(heading, replace(_timestamps(cells.cast(pa.timestamp("ms"))), precision="D"))
    elif pa.types.is_duration(kind):
        column = Column(heading, cells.cast(pa.int64()).to_numpy(), kind.unit)
    elif pa.types.is_signed_integer(kind):  # as floats, times in nanoseconds would lose digits
        column = Column(heading, cells.cast(pa.int64()).to_numpy())
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        column = Column(heading, cells.cast(pa.float64(), safe=False).to_numpy())
    else:
        column = column_of(heading, cells.to_pylist())
    return replace(column, stored_type=str(kind))


def _timestamps(cells: pa.ChunkedArray) -> Timestamps:
    ticks, per_second = cells.cast(pa.int64()).to_numpy(), _TICKS_PER_SECOND[cells.type.unit]
    # A float holds microseconds. Nanoseconds could round up to the next second.
    return Timestamps(ticks // 1000 / 10**6 if per_second > 10**6 else ticks / per_second, "us")


def _coded(cells: pa.ChunkedArray, may_be_binary: bool) -> Coded:
    """Returns only the texts that occur, with an empty one for null."""
    if not len(cells):
        return Coded([], np.zeros(0, np.int64))
    cells = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    cells.validate(full=True)  # pyarrow 21 lets a damaged file's codes point outside the dictionary
    kind = pa.large_binary() if may_be_binary else pa.large_string()
    cells = cells.cast(pa.dictionary(pa.int32(), kind)).unify_dictionaries()
    texts = cells.chunk(0).dictionary.to_numpy(zero_copy_only=False).tolist()
    texts = [text.decode(errors="backslashreplace") for text in texts] if may_be_binary else texts
    if cells.null_count and "" not in texts:
        texts.append("")
    empty = texts.index("") if cells.null_count else 0
    codes = np.concatenate([chunk.indices.fill_null(empty).to_numpy() for chunk in cells.chunks])
    is_used = np.zeros(len(texts), bool)
    is_used[codes] = True
    if is_used.all():
        return Coded(texts, codes)
    return Coded([texts[code] for code in np.flatnonzero(is_used)], (is_used.cumsum() - 1)[codes])
