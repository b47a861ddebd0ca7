"""Reads some rows of a Parquet file, and decodes only the row groups that hold them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.model import Ints


def read_rows(file: pq.ParquetFile, rows: Ints, columns: Sequence[str], schema: pa.Schema | None = None) -> pa.Table:
    """`rows` are in ascending order. Each group is cast to `schema` while it is in the processor's cache."""
    tables = []
    for group, within in zip(*in_groups(file, rows), strict=True):
        table = file.read_row_group(group, columns, use_threads=False)
        table = table if len(within) == len(table) else table.take(within)
        tables.append(table.cast(schema, safe=False) if schema else table)
    return pa.concat_tables(tables)


def in_groups(file: pq.ParquetFile, rows: Ints) -> tuple[list[int], list[Ints]]:
    """The row groups that hold these ascending rows, and their places within each."""
    starts = np.cumsum([0, *(file.metadata.row_group(number).num_rows for number in range(file.num_row_groups))])
    group_of = np.searchsorted(starts, rows, "right") - 1
    groups, firsts = np.unique(group_of, return_index=True)
    return groups.tolist(), np.split(rows - starts[group_of], firsts[1:])
