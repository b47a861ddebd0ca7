"""The state in a SQLite file, which the processes of one machine can use at once."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sqlalchemy import Connection, Engine, Executable, NullPool, Row, create_engine, inspect, select, text
from sqlalchemy.exc import DBAPIError

from perfsift.core.errors import StoreError
from perfsift.state import identity, migrations, schema
from perfsift.store.disks import is_full
from perfsift.store.folders import FORMAT, FULL_DISK, check_format
from perfsift.store.samples import STATE_ID, Store

_WAIT_SECONDS = 60
_EMPTY = 0  # the format of a database without tables


class SqliteDatabase:
    """A `Database`. One of an older format is upgraded when it is first opened."""

    def __init__(self, store: Store) -> None:
        self._store, self.path = replace(store, database=None) if store.database else store, store.root / "state.sqlite"
        self._is_scanned = False  # once known, deploys are taken even while S3 is away

    def select(self, query: Executable) -> Sequence[Row[Any]]:
        with self.snapshot() as connection:
            return connection.execute(query).all() if connection else []

    @contextmanager
    def snapshot(self) -> Iterator[Connection | None]:
        expected = self._expected()
        with self._store.explaining_failures("read"):
            exists = self.path.exists()
        if not exists:
            expected.check_absent("is missing")
            yield None
            return
        with self._connect(only_reads=True) as (connection, is_empty):
            if is_empty:
                expected.check_absent("is empty")
            else:
                connection.exec_driver_sql("BEGIN")
                expected.check(identity.read(connection))
            yield None if is_empty else connection

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        self._store.create()
        expected = self._expected()
        if not self.path.exists():
            expected.check_absent("is missing")
        with self._connect() as (connection, is_empty):
            if is_empty:
                expected.check_absent("is empty")
            expected.check(id := None if is_empty else identity.read(connection))
            if not (id and expected.id):
                self._create(connection)
            with _writing(connection):
                if identity.read(connection) == identity.MOVED:  # while this waited for its turn
                    expected.check(identity.MOVED)
                yield connection

    @contextmanager
    def replacing(self, id: str) -> Iterator[Connection]:
        with self._store.locked(None, "create"), self._connect() as (connection, _):
            with self._with_tables(connection):
                yield connection
                identity.assign(connection, id)
            identity.record(self._store, id)
        identity.tie_to_bucket(self._store, id, str(self.path), anew=True)

    @contextmanager
    def leaving(self) -> Iterator[Connection]:
        """A last transaction. Once it has ended, whoever opens this file is told that the state has moved."""
        with self.transaction() as connection:
            yield connection
            identity.assign(connection, identity.MOVED)

    def has_moved(self) -> bool:
        with self._connect(only_reads=True) as (connection, is_empty):
            return not is_empty and identity.read(connection) == identity.MOVED

    def problems(self) -> list[str]:
        found = [str(row[0]) for row in self.select(text("PRAGMA integrity_check(3)"))]
        return [f"it is damaged ({problem}). Restore it from a backup" for problem in found if problem != "ok"]

    def accept_loss(self) -> None:
        self._store.create()
        with self._connect() as (connection, _):
            identity.tie_to_bucket(self._store, self._create(connection), str(self.path), anew=True)

    def tie_to_bucket(self) -> None:
        if self._store.bucket:
            rows = self.select(select(schema.identity))
            identity.tie_to_bucket(self._store, rows[0].id if rows else None, str(self.path))

    def prepare_for_pushes(self) -> None:
        """The inbox is a folder, so samples are taken even while the state is lost."""

    def check_is_scanned(self, will_scan: bool) -> None:
        if not (bucket := self._store.bucket) or self._is_scanned:
            return
        if will_scan and bucket.read_text(STATE_ID) is None:
            with self.transaction():  # which gives it an id
                pass
            self.tie_to_bucket()
        recorded = bucket.read_text(STATE_ID)
        if recorded is None or recorded.strip() != self._expected().id:
            raise identity.UnsharedStateError(
                "this server has a state of its own, which no scan of the bucket reads",
                "Send this to the server that scans, or give all servers one `state: postgresql://…`.",
            )
        self._is_scanned = True

    def _expected(self) -> identity.Expected:
        with self._store.explaining_failures("read"):
            return identity.Expected.of(self._store, str(self.path))

    def _create(self, connection: Connection) -> str:
        """Makes the tables if there are none, and records this state as the store's. Returns its id."""
        with self._store.locked(None, "create"):
            with self._with_tables(connection):
                if (id := identity.read(connection)) is None or id == identity.MOVED:
                    id = identity.assign(connection, self._expected().id)
            identity.record(self._store, id)
        return id

    @contextmanager
    def _with_tables(self, connection: Connection) -> Iterator[None]:
        """A transaction. The caller holds the lock for creating, as SQLite does not wait to change the journal mode."""
        connection.exec_driver_sql("PRAGMA journal_mode = WAL").all()
        with _writing(connection):
            if _format_of(connection, self.path) == _EMPTY:
                schema.metadata.create_all(connection)
                connection.execute(schema.version.insert().values(version_num=str(FORMAT)))
                _mark_format(connection)
            yield

    @contextmanager
    def _connect(self, only_reads: bool = False) -> Iterator[tuple[Connection, bool]]:
        """Yields a connection to a state of today's format, and whether it has no tables yet."""
        path = self.path.absolute()
        # Where it cannot make its log, SQLite reads only a file that is said not to change.
        is_stuck = not os.access(path.parent, os.W_OK) or (only_reads and is_full(path))
        immutable = is_stuck and not _has_log(path)
        try:
            with _engine(path, immutable).connect() as connection:
                if (found := _format_of(connection, self.path)) in (_EMPTY, FORMAT):
                    yield connection, found == _EMPTY
                elif os.access(path, os.W_OK) and not immutable and not self._store.held_back:
                    _upgrade(connection, self.path, self._store.roots)
                    yield connection, False
                else:
                    written = tuple(file.stat().st_mtime_ns for file in (path, _log_of(path)) if file.exists())
                    folder = _upgraded_copy(path, immutable, written)
                    with _engine(Path(folder.name, path.name), immutable=True).connect() as copy:
                        yield copy, False
        except (DBAPIError, sqlite3.DatabaseError) as error:
            cause = f"cannot use the store's state ({error.orig if isinstance(error, DBAPIError) else error})"
            remedy = "Check its permissions and the free space; if it is damaged, restore it from a backup."
            if path.parent.exists() and is_full(path.parent):  # SQLite may call that an I/O error
                cause, remedy = f"{cause}, as its disk is full", FULL_DISK
            raise StoreError(cause, remedy, str(self.path)) from error


def _open(path: Path, immutable: bool) -> sqlite3.Connection:
    address = path.as_uri() + ("?immutable=1" if immutable else "")
    return sqlite3.connect(address, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)


@lru_cache(16)
def _engine(path: Path, immutable: bool) -> Engine:
    """It keeps compiled statements and no connections, so a fork or a restored file finds nothing stale."""
    return create_engine("sqlite://", creator=partial(_open, path, immutable), poolclass=NullPool)


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _has_log(path: Path) -> bool:
    """An empty one is left by a writer that found the disk full."""
    with suppress(FileNotFoundError):
        return _log_of(path).stat().st_size > 0
    return False


@contextmanager
def _writing(connection: Connection) -> Iterator[None]:
    """A transaction that holds the write lock from its start. After an error, closing the connection undoes it."""
    connection.exec_driver_sql("PRAGMA synchronous = FULL")
    connection.exec_driver_sql("BEGIN IMMEDIATE")
    yield
    connection.commit()


def _format_of(connection: Connection, path: Path) -> int:
    """Returns the state's format, and raises if that is newer than ours. Format 1 has no table that says it."""
    check_format(str(connection.exec_driver_sql("PRAGMA user_version").scalar()), path)
    if schema.version.name not in (tables := inspect(connection).get_table_names()):
        return 1 if tables else _EMPTY
    check_format(found := str(connection.scalar(select(schema.version))), path)
    return int(found)


def _mark_format(connection: Connection) -> None:
    """An older perfsift looks here, and keeps out."""
    connection.exec_driver_sql(f"PRAGMA user_version = {FORMAT}")


def _upgrade(connection: Connection, path: Path, roots: migrations.Roots | None) -> None:
    with _writing(connection):
        if _format_of(connection, path) < FORMAT:  # or another process was first
            migrations.upgrade(connection, roots)
            _mark_format(connection)


@lru_cache(1)
def _upgraded_copy(path: Path, immutable: bool, _written: tuple[int, ...]) -> TemporaryDirectory[str]:
    """Returns a folder with an upgraded copy of an old state that may only be read.

    Its frames keep their names, as those of the samples beside it do.
    """
    folder = TemporaryDirectory(prefix="perfsift-")
    copy = Path(folder.name, path.name)
    with closing(_open(path, immutable)) as source, closing(_open(copy, False)) as target:
        source.backup(target)
    with _engine(copy, immutable=False).connect() as connection:
        _upgrade(connection, path, None)
    return folder
