"""Copies a whole state between databases of either kind, for moves, backups and restores."""

import secrets
from contextlib import suppress

from sqlalchemy import Connection, func, select

from perfsift.core.errors import StoreError
from perfsift.state import identity, schema
from perfsift.state.database import Database

_ROWS_AT_ONCE = 1000
_TABLES = [table for table in schema.metadata.sorted_tables if table not in (schema.version, schema.identity)]


class _RollBackError(Exception):
    pass


def copy_state(source: Connection, target: Database, place: str) -> dict[str, int]:
    """Fills the empty `target` in one transaction, and returns the number of rows in each table."""
    counts = dict.fromkeys((table.name for table in _TABLES), 0)
    with target.replacing(identity.read(source) or secrets.token_hex(8)) as connection:
        _refuse_used(connection, place)
        for table in _TABLES:
            query = select(table).execution_options(yield_per=_ROWS_AT_ONCE)
            for rows in source.execute(query).mappings().partitions():
                connection.execute(table.insert(), list(map(dict, rows)))
                counts[table.name] += len(rows)
            if (number := table.autoincrement_column) is not None and connection.dialect.name == "postgresql":
                sequence = func.pg_get_serial_sequence(table.name, number.name)
                connection.execute(select(func.setval(sequence, func.max(number))))
    return counts


def check_empty(target: Database, place: str) -> None:
    """Raises if `copy_state` would refuse it."""
    with suppress(_RollBackError), target.replacing("") as connection:
        _refuse_used(connection, place)
        raise _RollBackError


def _refuse_used(connection: Connection, place: str) -> None:
    if used := [table.name for table in _TABLES if connection.execute(select(table).limit(1)).first()]:
        cause = f"there is a state here already, with {used[0]}, and it is left as it is"
        raise StoreError(cause, "Name an empty database, or move state.sqlite away.", place)
