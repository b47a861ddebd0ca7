"""The sessions that were ended. A cookie proves itself, so only this list can refuse a copy of one."""

from dataclasses import dataclass

from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = "CREATE TABLE IF NOT EXISTS sign_outs (session TEXT PRIMARY KEY, until INTEGER NOT NULL)"


@dataclass(frozen=True)
class SignOuts:
    store: Store

    def __contains__(self, session: str) -> bool:
        return bool(self._tables.select("SELECT 1 FROM sign_outs WHERE session = ?", session))

    def add(self, session: str, until: int, now: int) -> None:
        """It is kept for as long as its cookie would have lasted."""
        with self._tables.transaction() as connection:
            connection.execute("DELETE FROM sign_outs WHERE until < ?", [now])
            connection.execute("INSERT OR IGNORE INTO sign_outs VALUES (?, ?)", (session, until))

    @property
    def _tables(self) -> Tables:
        return Tables(self.store, _SCHEMA)
