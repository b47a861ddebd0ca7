"""The state in PostgreSQL, which several machines share."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Executable, Row, func, select, text

from perfsift.state import identity, schema
from perfsift.store.folders import FORMAT, check_format
from perfsift.store.inbox import SharedInbox
from perfsift.store.postgres import Postgres
from perfsift.store.samples import STATE_ID, Store

_MOVE = "If it is still in SQLite, run `perfsift move-state`. "
# Not `to_regclass`, whose cache can miss a table that was made while this transaction waited for its turn.
_HAS_TABLES = text("SELECT 1 FROM pg_tables WHERE tablename = 'identity' AND schemaname = ANY(current_schemas(false))")

# The state that each store was found to have. It spares every query a request to the bucket.
_matched: dict[tuple[Store, str], str] = {}


class PostgresDatabase:
    """A `Database`."""

    def __init__(self, store: Store, server: Postgres) -> None:
        self._store, self._server = store, server

    def select(self, query: Executable) -> Sequence[Row[Any]]:
        with self._server.connect() as connection:
            return connection.execute(query).all() if self._check(connection) else []

    @contextmanager
    def snapshot(self) -> Iterator[Connection | None]:
        with self._server.connect() as connection:
            exists = self._check(connection)
            connection.exec_driver_sql("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield connection if exists else None

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        self._store.create()
        with self._server.connect() as connection:
            exists = self._check(connection)
        if not exists:
            self._create()
        with self._server.transaction() as connection:
            yield connection

    @contextmanager
    def replacing(self, id: str) -> Iterator[Connection]:
        with self._server.transaction() as connection:
            self._make_tables(connection)
            yield connection
            identity.assign(connection, id)
            identity.record(self._store, id)

    def problems(self) -> list[str]:
        """PostgreSQL raises an error when it meets a damaged page."""
        for table in schema.metadata.sorted_tables:
            self.select(select(*map(func.count, table.columns)))
        return []

    def accept_loss(self) -> None:
        self._store.create()
        self._create(is_checked=False)

    def tie_to_bucket(self) -> None:
        self.select(select(schema.identity))

    def prepare_for_pushes(self) -> None:
        with self.transaction():
            pass

    def check_is_scanned(self, will_scan: bool) -> None:
        """Every machine that scans this store shares this state."""

    def _create(self, is_checked: bool = True) -> None:
        """Tables, then the store's record of the id, then the id: a crash between them passes for no loss."""
        with self._server.transaction() as connection:
            self._make_tables(connection)
        with self._server.transaction() as connection:
            if not (is_checked and self._check(connection)):
                id = identity.read(connection) or self._expected().id or secrets.token_hex(8)
                identity.record(self._store, id)
                identity.assign(connection, id)

    def _make_tables(self, connection: Connection) -> None:
        if not self._has_tables(connection):
            schema.metadata.create_all(connection, checkfirst=False)  # another program's table must not pass for ours
            connection.exec_driver_sql(SharedInbox.TABLE)
            connection.execute(schema.version.insert().values(version_num=str(FORMAT)))

    def _has_tables(self, connection: Connection) -> bool:
        if has_tables := bool(connection.scalar(_HAS_TABLES)):
            check_format(str(connection.scalar(select(schema.version))), self._server)
        return has_tables

    def _check(self, connection: Connection) -> bool:
        """Returns whether there is a state yet, and raises if it is not the store's."""
        if not self._has_tables(connection):
            expected = self._expected()
            if not self._has_tables(connection):  # another process may just have made both
                expected.check_absent("is missing", _MOVE)
                return False
        key = self._store, str(self._server)
        if (id := identity.read(connection)) and _matched.get(key) != id:
            if self._expected().id != id:
                raise identity.lost("is another store's", str(self._server), "Give each store a database of its own. ")
            _matched[key] = id
        return bool(id)

    def _expected(self) -> identity.Expected:
        id = (self._store.folder.read_text(STATE_ID) or "").strip()
        return identity.Expected(id, bool(id) or (self._store.root / "state.sqlite").exists(), str(self._server))
