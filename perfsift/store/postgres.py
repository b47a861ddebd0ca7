"""The PostgreSQL database that machines share: connections to it, and locks that bind them all.

A lock is an advisory lock of a session. PostgreSQL frees it when its holder dies, and ends the session of one that
is silent for longer than the lease. Such a holder may wake and go on, so each transaction checks its thread's locks.
"""

import getpass
import hashlib
import logging
import os
import random
import ssl
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import pg8000
from sqlalchemy import Connection, Engine, Row, create_engine, text
from sqlalchemy.exc import DBAPIError

from perfsift.config.database import DatabaseAddress
from perfsift.core.errors import StoreError
from perfsift.store.locks import LostLeaseError, renewing

_WRITING = 0x70657266  # the key of the lock that each transaction holds
_LEAST_TIMEOUT = 60  # seconds
_HOLDERS = text("""
    SELECT pid FROM pg_locks JOIN pg_database ON pg_database.oid = database
    WHERE locktype = 'advisory' AND granted AND datname = current_database()
        AND (classid::bigint << 32 | objid::bigint) = :key
""")

# The pool logs a traceback whenever it closes a connection that was lost. The failure itself is reported.
logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)


class _Held(threading.local):
    def __init__(self) -> None:
        self.sessions: dict[tuple[DatabaseAddress, str], int] = {}  # the process id of each lock's session


_held = _Held()


@dataclass(frozen=True)
class Postgres:
    address: DatabaseAddress
    lease: float

    def __str__(self) -> str:
        return str(self.address)

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """Each statement commits by itself, unless one says BEGIN."""
        with self.explaining_failures(), _engine(self, os.getpid()).connect() as connection:
            try:
                yield connection
            except (OSError, struct.error):  # pg8000 lets these out when a connection breaks
                connection.invalidate()
                raise

    def run(self, statement: str, *values: object) -> Sequence[Row[Any]]:
        """Runs one statement by itself, and returns its rows."""
        with self.connect() as connection:
            result = connection.exec_driver_sql(statement, [values])
            return result.all() if result.returns_rows else []

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """One at a time, as with SQLite, so what it reads stays true. It fails if this thread has lost a lock."""
        with self.connect() as connection:
            connection.exec_driver_sql("BEGIN ISOLATION LEVEL READ COMMITTED")
            _await_writers(connection)
            self._check_locks(connection)
            yield connection
            connection.exec_driver_sql("COMMIT")

    @contextmanager
    def locked(self, name: str, wait: bool) -> Iterator[bool]:
        """Yields whether the lock is held, which with `wait` it always is."""
        key = {"key": _key(name)}
        with ExitStack() as held:
            with self.explaining_failures():
                session = _engine(self, os.getpid()).connect()
                held.callback(_end, session)
                session.exec_driver_sql(f"SET idle_session_timeout = {round(1000 * self.lease)}")
                while not (is_held := session.scalar(text("SELECT pg_try_advisory_lock(:key)"), key)) and wait:
                    time.sleep(random.uniform(0.02, 0.3))
                if is_held:
                    _await_writers(session)  # the last holder may have passed its check, and be about to commit
                    _held.sessions[self.address, name] = session.exec_driver_sql("SELECT pg_backend_pid()").scalar_one()
                    held.callback(_held.sessions.pop, (self.address, name))
                    held.enter_context(renewing(self.lease, partial(self._ping, session)))
            yield bool(is_held)

    def is_locked(self, name: str) -> bool:
        with self.connect() as connection:
            return connection.scalar(_HOLDERS, {"key": _key(name)}) is not None

    def check_locks(self) -> None:
        """Raises if this thread has lost a lock that it took."""
        with self.connect() as connection:
            self._check_locks(connection)

    @contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, pg8000.Error, OSError, struct.error) as error:
            remedy = "Check `state`, the password in PGPASSWORD, and that PostgreSQL 14 or later runs there."
            raise StoreError(f"cannot use the store's state ({_reason(error)})", remedy, str(self)) from error

    def _check_locks(self, connection: Connection) -> None:
        for (address, name), pid in _held.sessions.items():
            if address == self.address and connection.scalar(_HOLDERS, {"key": _key(name)}) != pid:
                raise LostLeaseError.of(name, str(self))

    def _ping(self, session: Connection) -> None:
        if not session.invalidated:
            with self.explaining_failures():
                session.exec_driver_sql("SELECT 1")


def _await_writers(connection: Connection) -> None:
    connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITING})")


def _end(session: Connection) -> None:
    """Frees the session's lock at once, and hands the connection back for other uses."""
    try:
        if not session.invalidated:
            session.exec_driver_sql("SELECT pg_advisory_unlock_all(), set_config('idle_session_timeout', '0', false)")
    except (DBAPIError, OSError, struct.error):
        session.invalidate()
    with suppress(DBAPIError, pg8000.Error, OSError):
        session.close()


def _key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(errors="surrogateescape"), digest_size=7).digest())


@cache
def _engine(database: Postgres, _pid: int) -> Engine:
    """Each process has a pool of its own, as a fork must not use its parent's connections."""
    creator = partial(_open, database.address, database.lease)
    return create_engine(
        "postgresql+pg8000://", creator=creator, isolation_level="AUTOCOMMIT", pool_pre_ping=True, max_overflow=-1
    )


def _open(address: DatabaseAddress, lease: float) -> Any:
    is_socket = address.host.startswith("/")
    # A client that is suspended or cut off in a transaction must not hold up the others.
    limits = dict.fromkeys(("idle_in_transaction_session_timeout", "tcp_user_timeout"), str(round(1000 * lease)))
    return pg8000.connect(
        user=address.user or os.environ.get("PGUSER") or getpass.getuser(),
        password=address.password or os.environ.get("PGPASSWORD", ""),
        database=address.name,
        host=address.host,
        port=address.port,
        unix_sock=f"{address.host}/.s.PGSQL.{address.port}" if is_socket else None,
        ssl_context=False if is_socket else _tls(address),
        timeout=max(_LEAST_TIMEOUT, 2 * lease),
        application_name="perfsift",
        startup_params=limits | {"client_encoding": "UTF8"},
    )


def _tls(address: DatabaseAddress) -> ssl.SSLContext | bool | None:
    """Returns what pg8000 takes for the address's `sslmode`."""
    if not address.sslmode.startswith("verify"):
        return {"disable": False, "prefer": None, "require": True}[address.sslmode]
    context = ssl.create_default_context(cafile=address.sslrootcert or None)
    context.check_hostname = address.sslmode == "verify-full"
    return context


def _reason(error: BaseException) -> str:
    error = error.orig if isinstance(error, DBAPIError) and error.orig else error
    if error.args and isinstance(fields := error.args[0], dict):  # the server's own message
        return str(fields.get("M"))
    return str(error.__cause__ or error).rstrip(".")
