"""Tables of results in Parquet."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.tables.documents import column_of
from perfsift.tables.names import clean
from perfsift.tables.size import check_cells
from perfsift.tables.table import Column, Table, distinct


def read_parquet(source: Source) -> Table:
    try:
        about = pq.read_metadata(pa.BufferReader(source.data))
        groups = list(map(about.row_group, range(about.num_row_groups)))
        check_cells(sum(one.num_rows for one in groups) * about.num_columns, source.name)
        # pyarrow aborts the process if asked about a damaged column. Scanning it first raises an error instead.
        pq.ParquetFile(pa.BufferReader(source.data)).scan_contents()
        check_cells(sum(one.column(at).num_values for one in groups for at in range(one.num_columns)), source.name)
        # A text that many rows repeat is held once.
        texts = [at for at in range(about.num_columns) if about.schema.column(at).physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(source.data), read_dictionary=texts)
        # Before 27, pyarrow cannot join the groups of a nested column that it reads as a dictionary.
        table = pa.concat_tables([*map(file.read_row_group, range(file.num_row_groups))] or [file.read()]).flatten()
        columns = list(map(_column, distinct([clean(name) for name in table.column_names]), table.columns))
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        reason = str(error).strip().partition("\n")[0]
        cause = f"this Parquet file cannot be read ({reason[:200]!r})"
        raise InputError(cause, "Copy or write it again.", source.name) from error
    return Table(source.name, columns, lambda row: f"{source.name}: row {row + 1}")


def _column(heading: str, cells: pa.ChunkedArray) -> Column:
    kind, unit = cells.type, ""
    if pa.types.is_duration(kind):
        cells, unit = cells.cast(pa.int64()), kind.unit
    elif pa.types.is_timestamp(kind):  # stored in UTC, whatever its zone
        return Column(heading, np.datetime_as_string(cells.to_numpy(), "us").tolist())
    elif pa.types.is_dictionary(kind):
        return column_of(heading, [cell for chunk in cells.chunks for cell in _looked_up(chunk)])
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return column_of(heading, cells.to_pylist())
    return Column(heading, cells.cast(pa.float64(), safe=False).to_numpy(), unit)


def _looked_up(cells: pa.DictionaryArray) -> list[object]:
    cells.validate(full=True)  # pyarrow 21 lets a damaged file's codes point outside the dictionary
    known = cells.dictionary.to_pylist()
    return [None if code is None else known[code] for code in cells.indices.to_pylist()]
