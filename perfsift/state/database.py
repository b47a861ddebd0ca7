"""The store's changing state: one SQLite file that several processes can use at once."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from perfsift.core.errors import StoreError
from perfsift.state.identity import Identity, record, tie_to_bucket
from perfsift.state.migration import migrate_state
from perfsift.store.folders import FORMAT, check_format
from perfsift.store.samples import Store

_WAIT_SECONDS = 60


@dataclass(frozen=True)
class Tables:
    """One module's tables. They are made when it first writes."""

    store: Store
    schema: str  # statements that each begin `CREATE TABLE IF NOT EXISTS` or `CREATE INDEX IF NOT EXISTS`

    def select(self, sql: str, *values: object) -> list[sqlite3.Row]:
        """Reading creates nothing: before the first write there are no rows at all, even for `count(*)`."""
        with self.store.explaining_failures("read"):
            identity = Identity.of(self.store)
            if not self._path.exists():
                identity.check(None)
                return []
        with self._connection() as connection:
            identity.check(connection)
            if not (missing := self._missing(connection)):
                return connection.execute(sql, values).fetchall()
            if missing == self._names:
                return []
        with self.transaction() as connection:  # a later version has added to the schema
            return connection.execute(sql, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and safe from a crash once it ends. Other writers wait, so what it reads stays true."""
        self.store.create()
        identity = Identity.of(self.store)
        if not self._path.exists():
            identity.check(None)
        with self._connection() as connection:
            identity.check(connection)
            if self._missing(connection) or not identity.is_recorded(connection):
                self._create(connection)
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("BEGIN IMMEDIATE")
            with connection:
                yield connection

    def accept(self) -> None:
        """Makes whatever state there is now the store's own, or an empty one if there is none."""
        self.store.create()
        with self._connection() as connection:
            self._create(connection)
            tie_to_bucket(self.store, connection, anew=True)

    def tie_to_bucket(self) -> None:
        with self._connection() if self._path.exists() else nullcontext() as connection:
            tie_to_bucket(self.store, connection)

    def _create(self, connection: sqlite3.Connection) -> None:
        with self.store.locked(None, "create"):  # SQLite does not wait to change the journal mode
            connection.execute("PRAGMA journal_mode = WAL")
            connection.executescript(f"BEGIN IMMEDIATE; {self.schema}; PRAGMA user_version = {FORMAT}; COMMIT")
            record(self.store, connection)

    @property
    def _path(self) -> Path:
        return self.store.root / "state.sqlite"

    @property
    def _names(self) -> set[str]:
        return set(re.findall(r"IF NOT EXISTS (\w+)", self.schema))

    def _missing(self, connection: sqlite3.Connection) -> set[str]:
        return self._names - {row["name"] for row in connection.execute("SELECT name FROM sqlite_master")}

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        path = self._path
        # Where it may not make its log, SQLite reads only a file that is said not to change.
        frozen = not os.access(path.parent, os.W_OK) and not path.with_name(f"{path.name}-wal").exists()
        address = path.absolute().as_uri() + ("?immutable=1" if frozen else "")
        try:
            with closing(sqlite3.connect(address, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)) as connection:
                connection.row_factory = sqlite3.Row
                check_format(str(version := connection.execute("PRAGMA user_version").fetchone()[0]), path)
                if 0 < version < FORMAT and not self.store.held_back and os.access(path, os.W_OK) and not frozen:
                    migrate_state(connection, self.store.roots)  # also one that comes back from an old backup
                yield connection
        except sqlite3.DatabaseError as error:
            remedy = "Check its permissions and the free space; if it is damaged, restore it from a backup."
            raise StoreError(f"cannot use the store's state ({error})", remedy, str(path)) from error
