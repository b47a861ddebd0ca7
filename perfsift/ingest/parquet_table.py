"""Tables of samples in Parquet."""

import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.errors import InputError
from perfsift.core.model import Profile
from perfsift.core.source import Source
from perfsift.ingest.table import find_columns, table_profiles


class ParquetReader:
    description = "Parquet tables"

    def recognises(self, source: Source) -> bool:
        return source.data.startswith(b"PAR1") and not source.data[4:5].isalnum()

    def read(self, source: Source) -> list[Profile]:
        try:
            layout = pq.ParquetFile(pa.BufferReader(source.data))
            headings = layout.schema_arrow.names
            chosen = {name: headings[position] for name, position in find_columns(headings, source.name).items()}
            # As dictionaries, or every row would hold its own copy of a long stack.
            stacks = [column.path for column in layout.schema if column.path == chosen["stack"]]
            file = pq.ParquetFile(pa.BufferReader(source.data), metadata=layout.metadata, read_dictionary=stacks)
            table = file.read(list(chosen.values()))
            table = pa.table({name: table[heading] for name, heading in chosen.items()})
            return table_profiles(table, lambda row: f"{source.name}: row {row + 1}")
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            reason = str(error).strip().partition("\n")[0]
            cause = f"this Parquet file cannot be read ({reason[:200]!r})"
            raise InputError(cause, "Copy or write it again.", source.name) from error
