"""The deploys and config changes that were pushed to the server."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Delete, select

from perfsift.core.model import Change, Deploy
from perfsift.state.database import Database
from perfsift.state.schema import changes


@dataclass(frozen=True)
class Deploys:
    """A record is known by its time and its revision or id. Sending it again replaces it."""

    database: Database

    def of(self, service: str) -> tuple[list[Deploy], list[Change]]:
        """Returns the deploys and the config changes, each oldest first."""
        query = select(changes).filter_by(service=service).order_by(changes.c.time, changes.c.number)
        rows = self.database.select(query)
        deploys = [Deploy(row.time, row.id) for row in rows if row.kind == "deploy"]
        config_changes = [
            Change(row.id, "config", row.title, row.time, description=row.description, author=row.author)
            for row in rows
            if row.kind == "config"
        ]
        return deploys, config_changes

    def add(self, service: str, records: Sequence[Deploy | Change]) -> int:
        """Returns how many were stored."""
        with self.database.transaction() as connection:
            for row in (_row(service, record) for record in records):
                connection.execute(_deletion(row))
                connection.execute(changes.insert(), row)
        return len(records)

    def remove(self, service: str, records: Sequence[Deploy | Change]) -> int:
        """Returns how many of them there were."""
        with self.database.transaction() as connection:
            return sum(connection.execute(_deletion(_row(service, record))).rowcount for record in records)


def _row(service: str, record: Deploy | Change) -> dict[str, Any]:
    row = {"service": service, "time": record.time}
    if isinstance(record, Deploy):
        return row | {"kind": "deploy", "id": record.revision, "title": "", "description": "", "author": ""}
    words = {"title": record.title, "description": record.description, "author": record.author}
    return row | {"kind": "config", "id": record.id, **words}


def _deletion(row: dict[str, Any]) -> Delete:
    return changes.delete().filter_by(service=row["service"], time=row["time"], kind=row["kind"], id=row["id"])
