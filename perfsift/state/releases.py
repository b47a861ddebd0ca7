"""The latest check of each release."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import select

from perfsift.core.releases import ReleaseCheck
from perfsift.regressions.regression import Regression
from perfsift.state.database import Database
from perfsift.state.documents import CHECK
from perfsift.state.regressions import write_regressions
from perfsift.state.schema import releases


@dataclass(frozen=True)
class Releases:
    database: Database

    def of(self, service: str, since: int = 0) -> list[ReleaseCheck]:
        """Returns those that began at this time or later, oldest first."""
        query = select(releases.c.record).filter_by(service=service).where(releases.c.started >= since)
        return [CHECK.load(row.record) for row in self.database.select(query.order_by(releases.c.started))]

    def save(
        self, check: ReleaseCheck, changed: Sequence[Regression] = (), replaces: ReleaseCheck | None = None
    ) -> None:
        """Stores a check and its regressions together. Late samples can move the start of what it `replaces`."""
        key = {"service": check.service, "type": check.type, "revision": check.revision}
        starts = releases.c.started.in_([check.started, (replaces or check).started])
        with self.database.transaction() as connection:
            connection.execute(releases.delete().filter_by(**key).where(starts))
            connection.execute(releases.insert(), key | {"started": check.started, "record": CHECK.dump(check)})
            write_regressions(connection, changed)
