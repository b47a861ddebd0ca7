"""The record of triage. Rows are only ever added, so two people, or a person and a scan, never undo each other."""

import json
from dataclasses import asdict, dataclass

from pydantic import TypeAdapter

from perfsift.core.triage import Action, Triages
from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS triage (number INTEGER PRIMARY KEY, regression TEXT NOT NULL, action TEXT NOT NULL);
    CREATE INDEX IF NOT EXISTS triage_of_regression ON triage (regression)
"""
_ACTION = TypeAdapter(Action)


@dataclass(frozen=True)
class TriageLog:
    store: Store

    def read(self, *ids: str) -> Triages:
        """Of these regressions, or of all."""
        chosen = f"WHERE regression IN ({', '.join('?' * len(ids))})" if ids else ""
        triages = Triages()
        for id, action in self._tables.select(f"SELECT regression, action FROM triage {chosen} ORDER BY number", *ids):
            triages[id] = triages[id].then(_ACTION.validate_json(action))
        return triages

    def add(self, id: str, action: Action) -> None:
        with self._tables.transaction() as connection:
            connection.execute(
                "INSERT INTO triage (regression, action) VALUES (?, ?)", (id, json.dumps(asdict(action)))
            )

    @property
    def _tables(self) -> Tables:
        return Tables(self.store, _SCHEMA)
