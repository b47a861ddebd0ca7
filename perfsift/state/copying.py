"""Copies a whole state between databases of either kind, for moves, backups and restores."""

import secrets

from sqlalchemy import Connection, func, select

from perfsift.core.errors import StoreError
from perfsift.state import identity, schema
from perfsift.state.database import Database

_ROWS_AT_ONCE = 1000


def copy_state(source: Connection, target: Database, place: str) -> dict[str, int]:
    """Fills the empty `target` in one transaction, and returns the number of rows in each table."""
    tables = [table for table in schema.metadata.sorted_tables if table not in (schema.version, schema.identity)]
    counts = dict.fromkeys((table.name for table in tables), 0)
    with target.replacing(identity.read(source) or secrets.token_hex(8)) as connection:
        if used := [table.name for table in tables if connection.execute(select(table).limit(1)).first()]:
            cause = f"there is a state here already, with {used[0]}, and it is left as it is"
            raise StoreError(cause, "Name an empty database or store.", place)
        for table in tables:
            for rows in source.execute(select(table)).mappings().partitions(_ROWS_AT_ONCE):
                connection.execute(table.insert(), rows)
                counts[table.name] += len(rows)
            if (number := table.autoincrement_column) is not None and connection.dialect.name == "postgresql":
                sequence = func.pg_get_serial_sequence(table.name, number.name)
                connection.execute(select(func.setval(sequence, func.max(number))))
    return counts
