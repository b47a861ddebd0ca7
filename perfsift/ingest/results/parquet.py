"""Tables of results in Parquet."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.errors import InputError
from perfsift.ingest.results.documents import MAX_CELLS, column_of
from perfsift.ingest.results.names import clean
from perfsift.ingest.results.table import Column, Table, distinct
from perfsift.ingest.source import Source


def read_parquet(source: Source) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(source.data))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise InputError(f"this table has more than {MAX_CELLS:,} cells", "Split it.", source.name)
        table = file.read().flatten()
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
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return column_of(
            heading, cells.cast(kind.value_type).to_pylist() if pa.types.is_dictionary(kind) else cells.to_pylist()
        )
    return Column(heading, cells.cast(pa.float64(), safe=False).to_numpy(), unit)
