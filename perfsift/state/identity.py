"""Tells a state that was lost from one that never was. A store with no memory of its regressions would pass the gate.

The state holds a random id, and a file in the store holds the same.
"""

import secrets
from dataclasses import dataclass
from typing import Self

from sqlalchemy import Connection, select

from perfsift.core.errors import StoreError
from perfsift.state import schema
from perfsift.store.samples import Store

_FILE = "state-id"


class LostStateError(StoreError):
    """The state is not the one that the store had."""


@dataclass(frozen=True)
class Expected:
    """What the store expects of its state. Read it before the state, which is always made first."""

    id: str
    had_state: bool
    place: str  # of the state, for messages

    @classmethod
    def of(cls, store: Store, place: str) -> Self:
        id = (store.local.read_text(_FILE) or "").strip()
        # Format 1 has no such file, but its scans left a lock of this name.
        return cls(id, bool(id) or any(store.root.glob("locks/*/.scan")), place)

    def check_absent(self, how: str) -> None:
        """Raises unless the store never had a state."""
        if self.had_state:
            raise _lost(how, self.place)

    def check(self, id: str | None) -> None:
        """Raises if the state is another store's. One of format 1 has no id, and passes."""
        if self.id and id and id != self.id:
            raise _lost("is another store's", self.place)


def read(connection: Connection) -> str | None:
    """Returns the state's id, if it has one yet."""
    id: str | None = connection.scalar(select(schema.identity.c.id))
    return id


def assign(connection: Connection, expected: str) -> str:
    """Gives a state the id that the store expects, or else a new one, and returns it."""
    connection.execute(schema.identity.insert().values(id=(id := expected or secrets.token_hex(8))))
    return id


def record(store: Store, id: str) -> None:
    """Makes this the state that the store expects. The caller holds the lock for creating."""
    store.local.write_text(_FILE, f"{id}\n")


def tie_to_bucket(store: Store, id: str | None, place: str, anew: bool = False) -> None:
    """Records the id in the bucket too, or checks it: the state's whole folder can be lost, and `state-id` with it."""
    if store.bucket:
        recorded = None if anew else store.bucket.read_text(_FILE)
        if recorded is None and id:
            store.bucket.write_text(_FILE, f"{id}\n")
        elif recorded is not None and recorded.strip() != id:
            raise _lost("is not the one that its last scan had", place)


def _lost(how: str, place: str) -> LostStateError:
    return LostStateError(
        f"the store's state {how}, so its regressions, triage and records of deploys are unknown",
        "Restore it from a backup, or go on without them by `perfsift scan --accept-lost-state`.",
        place,
    )
