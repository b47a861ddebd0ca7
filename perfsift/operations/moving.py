"""Moves a store's state from SQLite into PostgreSQL."""

from perfsift.core.errors import ConfigError, StoreError
from perfsift.state import State
from perfsift.state.copying import copy_state
from perfsift.state.sqlite import SqliteDatabase
from perfsift.store import Store


def move_state(store: Store) -> dict[str, int]:
    """Returns the number of rows that were moved from each table."""
    if not store.database:
        remedy = "Add a line such as `state: postgresql://perfsift@db.example/perfsift` to the settings."
        raise ConfigError("the settings name no database to move the state to", remedy, "state")
    source = SqliteDatabase(store)
    if not source.path.exists():
        remedy = "Run this on the machine that has scanned so far. A new store needs no move."
        raise StoreError("there is no state to move", remedy, str(source.path))
    if source.has_moved():
        raise StoreError("the state has been moved already", "Start the servers with these settings.", str(source.path))
    source.tie_to_bucket()
    with source.leaving() as connection:
        return copy_state(connection, State(store).database, str(store.database))
