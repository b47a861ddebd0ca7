"""The regressions, as scans left them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection, select

from perfsift.core.findings import Trace
from perfsift.regressions.regression import Regression
from perfsift.state.database import Database
from perfsift.state.documents import REGRESSION
from perfsift.state.schema import regressions

_IDS_PER_QUERY = 10_000  # databases limit the number of parameters
_PATTERN_LENGTH = 1000  # and the length of a pattern


@dataclass(frozen=True)
class Regressions:
    database: Database

    def all(self, service: str | None = None) -> list[Regression]:
        """Returns those of one service or of all, in the order in which they were first stored."""
        query = select(regressions.c.record).order_by(regressions.c.number)
        query = query if service is None else query.where(regressions.c.service == service)
        return [REGRESSION.load(row.record) for row in self.database.select(query)]

    def briefs(self) -> list[Regression]:
        """Returns every regression with its first cause and without its evidence, which is quick to read."""
        query = select(regressions.c.brief).order_by(regressions.c.number)
        return [REGRESSION.load(row.brief) for row in self.database.select(query)]

    def by_id(self, ids: Sequence[str]) -> list[Regression]:
        """Returns them in the order of `ids`, without those that are unknown."""
        query = select(regressions.c.id, regressions.c.record)
        records: dict[str, str] = {}
        for start in range(0, len(ids), _IDS_PER_QUERY):
            rows = self.database.select(query.where(regressions.c.id.in_(ids[start : start + _IDS_PER_QUERY])))
            records |= {row.id: row.record for row in rows}
        return [REGRESSION.load(records[id]) for id in ids if id in records]

    def about(self, service: str, frame: str) -> list[Regression]:
        """Returns those that name the subroutine or a call of it, or that it was merged into."""
        mentions = regressions.c.brief.contains(json.dumps(frame)[:_PATTERN_LENGTH], autoescape=True)
        query = select(regressions.c.record).where(regressions.c.service == service, mentions)
        found = (REGRESSION.load(row.record) for row in self.database.select(query.order_by(regressions.c.number)))
        return [
            regression
            for regression in found
            if frame in (regression.subroutine, regression.callee, *regression.merged)
        ]

    def save(self, changed: Sequence[Regression]) -> None:
        """Stores regressions that no run of a scan comes with."""
        with self.database.transaction() as connection:
            write_regressions(connection, changed)


def write_regressions(connection: Connection, changed: Sequence[Regression]) -> None:
    """Adds each, or replaces the one with its id."""
    for regression in changed:
        row = {"brief": REGRESSION.dump(_brief(regression)), "record": REGRESSION.dump(regression)}
        if not connection.execute(regressions.update().where(regressions.c.id == regression.id), row).rowcount:
            connection.execute(regressions.insert(), {"id": regression.id, "service": regression.service, **row})


def _brief(regression: Regression) -> Regression:
    causes = tuple(replace(cause, diff="", reason="", files=()) for cause in regression.causes[:1])
    life = replace(regression.life, fix=None)
    return replace(regression, trace=Trace(), growth=(), verdicts=(), causes=causes, deploy=None, lines=(), life=life)
