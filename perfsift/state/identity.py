"""Tells a state that was lost from one that never was. A store with no memory of its regressions would pass the gate.

The state holds a random id, and a file in the store holds the same.
"""

import secrets
from dataclasses import dataclass
from typing import Self

from sqlalchemy import Connection, select

from perfsift.core.errors import StoreError
from perfsift.state import schema
from perfsift.store.samples import STATE_ID, Store

MOVED = "moved"  # the id of a SQLite file whose content has gone to PostgreSQL


class LostStateError(StoreError):
    """The state is not the one that the store had."""


class UnsharedStateError(StoreError):
    """Several machines share a bucket, and this one's state is not the one that is scanned with."""


@dataclass(frozen=True)
class Expected:
    """What the store expects of its state. Read it before the state, which is always made first."""

    id: str
    had_state: bool
    place: str  # of the state, for messages

    @classmethod
    def of(cls, store: Store, place: str) -> Self:
        id = (store.local.read_text(STATE_ID) or "").strip()
        # Format 1 has no such file, but its scans left a lock of this name.
        return cls(id, bool(id) or any(store.root.glob("locks/*/.scan")), place)

    def check_absent(self, how: str, advice: str = "") -> None:
        """Raises unless the store never had a state."""
        if self.had_state:
            raise lost(how, self.place, advice)

    def check(self, id: str | None) -> None:
        """Raises if the state is another store's. One of format 1 has no id, and passes."""
        if id == MOVED:
            remedy = "Give these settings the `state` that the others have, and restart."
            raise LostStateError("the store's state has moved to PostgreSQL", remedy, self.place)
        if self.id and id and id != self.id:
            raise lost("is another store's", self.place)


def read(connection: Connection) -> str | None:
    """Returns the state's id, if it has one yet."""
    id: str | None = connection.scalar(select(schema.identity.c.id))
    return id


def assign(connection: Connection, expected: str) -> str:
    """Gives a state the id that the store expects, or else a new one, and returns it."""
    connection.execute(schema.identity.delete())
    connection.execute(schema.identity.insert().values(id=(id := expected or secrets.token_hex(8))))
    return id


def record(store: Store, id: str) -> None:
    """Makes this the state that the store expects. The caller holds the lock for creating."""
    (store.folder if store.database else store.local).write_text(STATE_ID, f"{id}\n")


def tie_to_bucket(store: Store, id: str | None, place: str, anew: bool = False) -> None:
    """Records the id in the bucket too, or checks it: the state's whole folder can be lost, and `state-id` with it."""
    if store.bucket:
        if id and (anew or store.bucket.read_text(STATE_ID) is None):
            with store.locked(None, STATE_ID, everywhere=True):
                if anew or store.bucket.read_text(STATE_ID) is None:
                    store.bucket.write_text(STATE_ID, f"{id}\n")
        if (recorded := store.bucket.read_text(STATE_ID)) is not None and recorded.strip() != id:
            raise lost("is not the one that its last scan had", place)


def lost(how: str, place: str, advice: str = "") -> LostStateError:
    return LostStateError(
        f"the store's state {how}, so its regressions, triage and records of deploys are unknown",
        f"{advice}Restore it from a backup, or go on without them by `perfsift scan --accept-lost-state`.",
        place,
    )
