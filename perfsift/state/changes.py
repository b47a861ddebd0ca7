"""The deploys and config changes that were pushed to the server."""

from collections.abc import Sequence
from dataclasses import dataclass

from perfsift.core.model import Change, Deploy
from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS changes (
        service TEXT NOT NULL, time INTEGER NOT NULL, kind TEXT NOT NULL, id TEXT NOT NULL,
        title TEXT NOT NULL, description TEXT NOT NULL, author TEXT NOT NULL,
        PRIMARY KEY (service, time, kind, id)
    )
"""


@dataclass(frozen=True)
class PushedChanges:
    """A record is known by its time and its revision or id. Sending it again replaces it."""

    store: Store

    def of(self, service: str) -> tuple[list[Deploy], list[Change]]:
        """Each oldest first."""
        rows = Tables(self.store, _SCHEMA).select(
            "SELECT * FROM changes WHERE service = ? ORDER BY time, rowid", service
        )
        deploys = [Deploy(row["time"], row["id"]) for row in rows if row["kind"] == "deploy"]
        changes = [
            Change(row["id"], "config", row["title"], row["time"], description=row["description"], author=row["author"])
            for row in rows
            if row["kind"] == "config"
        ]
        return deploys, changes

    def add(self, service: str, records: Sequence[Deploy | Change]) -> int:
        with Tables(self.store, _SCHEMA).transaction() as connection:
            rows = [(service, *_row(record)) for record in records]
            return connection.executemany("INSERT OR REPLACE INTO changes VALUES (?, ?, ?, ?, ?, ?, ?)", rows).rowcount

    def remove(self, service: str, records: Sequence[Deploy | Change]) -> int:
        """Returns how many of them there were."""
        with Tables(self.store, _SCHEMA).transaction() as connection:
            keys = [(service, *_row(record)[:3]) for record in records]
            sql = "DELETE FROM changes WHERE (service, time, kind, id) = (?, ?, ?, ?)"
            return connection.executemany(sql, keys).rowcount


def _row(record: Deploy | Change) -> tuple[object, ...]:
    if isinstance(record, Deploy):
        return record.time, "deploy", record.revision, "", "", ""
    return record.time, "config", record.id, record.title, record.description, record.author
