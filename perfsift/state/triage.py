"""The log of triage. Rows are only ever added, so two people, or a person and a scan, never undo each other."""

from dataclasses import dataclass

from sqlalchemy import select

from perfsift.regressions.triage import Action, Triages
from perfsift.state.database import Database
from perfsift.state.documents import ACTION
from perfsift.state.schema import triage


@dataclass(frozen=True)
class TriageLog:
    database: Database

    def read(self, *ids: str) -> Triages:
        """Returns the triage of these regressions, or of all."""
        query, triages = select(triage).order_by(triage.c.number), Triages()
        for row in self.database.select(query.where(triage.c.regression.in_(ids)) if ids else query):
            triages[row.regression] = triages[row.regression].then(ACTION.load(row.action))
        return triages

    def add(self, id: str, action: Action) -> None:
        with self.database.transaction() as connection:
            connection.execute(triage.insert().values(regression=id, action=ACTION.dump(action)))
