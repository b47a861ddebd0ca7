"""The runs of scans, and the candidates that they rejected."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, func, or_, select, tuple_

from perfsift.core.findings import Candidate
from perfsift.core.runs import Rejection, ScanRun
from perfsift.state.database import Database
from perfsift.state.documents import RUN, VERDICTS
from perfsift.state.schema import rejections, scans

_LATEST = select(func.max(scans.c.number)).group_by(scans.c.service, scans.c.scan).correlate(None)


@dataclass(frozen=True)
class Scans:
    database: Database

    def latest(self) -> list[ScanRun]:
        """Returns the run of each scan that was made last, whatever time it looked at."""
        query = select(scans.c.record).where(scans.c.number.in_(_LATEST)).order_by(scans.c.service, scans.c.scan)
        return [RUN.load(row.record) for row in self.database.select(query)]

    def last_judged(self, service: str) -> dict[str, int]:
        """Returns, for each scan, the time of the last run that could judge."""
        latest = _LATEST.where(scans.c.service == service, scans.c.judged)
        query = select(scans.c.scan, scans.c.as_of).where(scans.c.number.in_(latest)).order_by(scans.c.scan)
        return {row.scan: row.as_of for row in self.database.select(query)}

    def judged_times(self, service: str, scan: str, start: int, end: int) -> list[int]:
        """Returns the times as of which a scan has judged, from `start` up to, but without, `end`."""
        query = select(scans.c.as_of).filter_by(service=service, scan=scan, judged=True).order_by(scans.c.as_of)
        return [row.as_of for row in self.database.select(query.where(scans.c.as_of >= start, scans.c.as_of < end))]

    def judged_runs(self, service: str, start: int, end: int) -> list[ScanRun]:
        """As `judged_times`, but the whole runs of all the service's scans."""
        query = select(scans.c.record).filter_by(service=service, judged=True).order_by(scans.c.as_of)
        rows = self.database.select(query.where(scans.c.as_of >= start, scans.c.as_of < end))
        return [RUN.load(row.record) for row in rows]

    def rejections(self, service: str, subroutine: str | None = None) -> list[Rejection]:
        """Returns the rejected candidates, oldest scan first."""
        query = select(rejections).filter_by(service=service).order_by(rejections.c.as_of, rejections.c.number)
        if subroutine is not None:
            query = query.where(or_(rejections.c.subroutine == subroutine, rejections.c.callee == subroutine))
        return [_rejection(row) for row in self.database.select(query)]

    def forget_before(self, service: str, time: int) -> None:
        """Drops old runs and their rejected candidates. Each scan's latest run stays."""
        is_old = (scans.c.service == service) & (scans.c.as_of < time) & scans.c.number.not_in(_LATEST)
        old = select(scans.c.service, scans.c.scan, scans.c.as_of).where(is_old)
        if self.database.select(old.limit(1)):
            with self.database.transaction() as connection:
                run = tuple_(rejections.c.service, rejections.c.scan, rejections.c.as_of)
                connection.execute(rejections.delete().where(run.in_(old)))
                connection.execute(scans.delete().where(is_old))

    def forget_rejections(self, service: str, time: int) -> None:
        """Drops the rejected candidates of the runs before a time, which are most of a state's size."""
        is_old = (rejections.c.service == service) & (rejections.c.as_of < time)
        if self.database.select(select(rejections.c.number).where(is_old).limit(1)):
            with self.database.transaction() as connection:
                connection.execute(rejections.delete().where(is_old))


def write_run(connection: Connection, run: ScanRun, rejected: Sequence[Candidate]) -> None:
    """Adds a run and what it rejected, in place of any run of that scan as of the same time."""
    key = {"service": run.service, "scan": run.scan, "as_of": int(run.as_of)}
    for table in (scans, rejections):
        connection.execute(table.delete().filter_by(**key))
    connection.execute(scans.insert(), key | {"judged": not run.problem, "record": RUN.dump(run)})
    if rejected:
        connection.execute(rejections.insert(), [key | _row(candidate) for candidate in rejected])


def _row(candidate: Candidate) -> dict[str, Any]:
    return {
        "subroutine": candidate.subroutine,
        "part": candidate.part,
        "callee": candidate.callee,
        "started": candidate.started,
        "before": candidate.before,
        "after": candidate.after,
        "stage": candidate.rejection.stage if candidate.rejection else "",
        "verdicts": VERDICTS.dump(candidate.verdicts),
    }


def _rejection(row: Row[Any]) -> Rejection:
    rise = Candidate(row.subroutine, row.started, row.started, row.before, row.after, part=row.part, callee=row.callee)
    return Rejection(row.scan, row.as_of, rise.judged(*VERDICTS.load(row.verdicts)))
