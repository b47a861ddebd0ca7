"""Tells a state that was lost from one that never was. A store with no memory of its regressions would pass the gate.

The state has a random number as SQLite's `application_id`, and a file beside it has the same.
"""

import secrets
import sqlite3
from dataclasses import dataclass
from typing import Self

from perfsift.core.errors import StoreError
from perfsift.store.folders import Folder
from perfsift.store.samples import Store

_FILE = "state-id"


class LostStateError(StoreError):
    """The state is not the one that the store had."""


@dataclass(frozen=True)
class Identity:
    """What the store expects of its state. Read it before the state, which is always made first."""

    store: Store
    number: str
    had_state: bool

    @classmethod
    def of(cls, store: Store) -> Self:
        number = (_folder(store).read_text(_FILE) or "").strip()
        # Format 1 has no such file, but its scans left a lock of this name.
        return cls(store, number, bool(number) or any(store.root.glob("locks/*/.scan")))

    def check(self, state: sqlite3.Connection | None) -> None:
        """A state without a number passes, as one of format 1 or one that was restored from a dump has none."""
        if state is None or not state.execute("SELECT 1 FROM sqlite_master").fetchone():
            if self.had_state:
                raise _lost(self.store, "is empty" if state else "is missing")
        elif self.number and _number_in(state) and not self.is_recorded(state):
            raise _lost(self.store, "is another store's")

    def is_recorded(self, state: sqlite3.Connection) -> bool:
        return self.number == str(_number_in(state))


def record(store: Store, state: sqlite3.Connection) -> None:
    """Makes this the state that the store expects. The caller holds the lock for creating."""
    if not (number := _number_in(state)):
        known = Identity.of(store).number
        number = int(known) if known.isdecimal() else 1 + secrets.randbelow(2**31 - 1)
        state.execute(f"PRAGMA application_id = {number}")
    _folder(store).write_text(_FILE, f"{number}\n")


def tie_to_bucket(store: Store, state: sqlite3.Connection | None, anew: bool = False) -> None:
    """Beside a bucket, the state's whole folder can go. Only the machine that scans needs it, so only scans ask."""
    if store.bucket:
        ours, theirs = _number_in(state) if state else 0, None if anew else store.bucket.read_text(_FILE)
        if theirs is None and ours:
            store.bucket.write_text(_FILE, f"{ours}\n")
        elif theirs is not None and theirs.strip() != str(ours):
            raise _lost(store, "is not the one that its last scan had")


def _number_in(state: sqlite3.Connection) -> int:
    return int(state.execute("PRAGMA application_id").fetchone()[0])


def _folder(store: Store) -> Folder:
    return Folder(str(store.root.absolute()))


def _lost(store: Store, how: str) -> LostStateError:
    return LostStateError(
        f"the store's state {how}, so its regressions, triage and records of deploys are unknown",
        "Restore it from a backup, or go on without them by `perfsift scan --accept-lost-state`.",
        str(store.root / "state.sqlite"),
    )
