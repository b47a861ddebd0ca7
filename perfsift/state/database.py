"""What the state needs of a database. `sqlite` and `postgres` are the two kinds, and no other module knows which."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from sqlalchemy import Connection, Executable, Row


class Database(Protocol):
    """It is made at the first write. Every failure is a `StoreError`."""

    def select(self, query: Executable) -> Sequence[Row[Any]]:
        """Returns the rows. Reading creates nothing: before the first write there are none, even for `count(*)`."""

    def snapshot(self) -> AbstractContextManager[Connection | None]:
        """For several queries that see one moment, and hold up no writer. None before the first write."""

    def transaction(self) -> AbstractContextManager[Connection]:
        """All or nothing, and safe from a crash once it ends. Other writers wait, so what it reads stays true."""

    def replacing(self, id: str) -> AbstractContextManager[Connection]:
        """A transaction, whatever the store expected. When it ends, this is the store's state, and has that id."""

    def problems(self) -> list[str]:
        """Reads all of it, and returns the damage that the database itself finds."""

    def accept_loss(self) -> None:
        """Makes whatever state there is now the store's own, or an empty one if there is none."""

    def tie_to_bucket(self) -> None:
        """Raises if the samples are on S3, and were scanned with another state."""

    def prepare_for_pushes(self) -> None:
        """Makes the state now if the inbox is in it, and raises if it is not the store's."""

    def check_is_scanned(self, will_scan: bool) -> None:
        """Raises `UnsharedStateError` if the store's scans use another state, and would never see a write to this one.

        Where no scan has run yet, `will_scan` makes this the state that they must use.
        """
