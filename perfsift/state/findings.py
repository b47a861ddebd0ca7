"""What scans conclude: regressions, runs and rejected candidates."""

import json
import sqlite3
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from pydantic import TypeAdapter

from perfsift.core.findings import Candidate, Regression, Rejection, ScanRun, Trace, Verdict
from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS regressions (
        id TEXT PRIMARY KEY, service TEXT NOT NULL, brief TEXT NOT NULL, record TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS regressions_of_service ON regressions (service);
    CREATE TABLE IF NOT EXISTS scans (
        service TEXT NOT NULL, scan TEXT NOT NULL, as_of INTEGER NOT NULL, record TEXT NOT NULL,
        PRIMARY KEY (service, scan, as_of)
    );
    CREATE TABLE IF NOT EXISTS rejections (
        service TEXT NOT NULL, scan TEXT NOT NULL, as_of INTEGER NOT NULL,
        subroutine TEXT NOT NULL, part TEXT NOT NULL, callee TEXT, started INTEGER NOT NULL,
        before REAL NOT NULL, after REAL NOT NULL, stage TEXT NOT NULL, verdicts TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS rejections_of_scan ON rejections (service, scan, as_of);
    CREATE INDEX IF NOT EXISTS rejections_of_subroutine ON rejections (service, subroutine);
"""
_REGRESSION, _RUN, _VERDICTS = TypeAdapter(Regression), TypeAdapter(ScanRun), TypeAdapter(tuple[Verdict, ...])


@dataclass(frozen=True)
class State:
    store: Store

    def regressions(self, service: str | None = None) -> list[Regression]:
        rows = self._tables.select(
            "SELECT record FROM regressions WHERE ?1 IS NULL OR service = ?1 ORDER BY rowid", service
        )
        return [_REGRESSION.validate_json(row["record"]) for row in rows]

    def briefs(self) -> list[Regression]:
        """Every regression with its first cause and without its evidence, which is quick to read."""
        rows = self._tables.select("SELECT brief FROM regressions ORDER BY rowid")
        return [_REGRESSION.validate_json(row["brief"]) for row in rows]

    def regressions_by_id(self, ids: Sequence[str]) -> list[Regression]:
        """In the order of `ids`, without those that are unknown."""
        sql = "SELECT record FROM json_each(?) AS wanted JOIN regressions ON regressions.id = value ORDER BY wanted.key"
        return [_REGRESSION.validate_json(row["record"]) for row in self._tables.select(sql, json.dumps(list(ids)))]

    def regressions_about(self, service: str, frame: str) -> list[Regression]:
        """Those that name the subroutine or a call of it, or that it was merged into."""
        sql = "SELECT id FROM regressions WHERE service = ? AND instr(brief, ?) ORDER BY rowid"
        found = self.regressions_by_id([row["id"] for row in self._tables.select(sql, service, json.dumps(frame))])
        return [one for one in found if frame in (one.subroutine, one.callee, *one.merged)]

    def latest_runs(self) -> list[ScanRun]:
        """The run of each scan that was made last, whatever time it looked at."""
        rows = self._tables.select("SELECT record, max(rowid) FROM scans GROUP BY service, scan ORDER BY service, scan")
        return [_RUN.validate_json(row["record"]) for row in rows]

    def last_judged(self, service: str) -> dict[str, int]:
        """For each scan, the time of the last run that could judge."""
        sql = """
            SELECT scan, as_of, max(rowid) FROM scans
            WHERE service = ? AND json_extract(record, '$.problem') = '' GROUP BY scan
        """
        return {row["scan"]: row["as_of"] for row in self._tables.select(sql, service)}

    def judged_times(self, service: str, scan: str, start: int, end: int) -> list[int]:
        """The times as of which a scan has judged, from `start` up to, but without, `end`."""
        sql = """
            SELECT as_of FROM scans WHERE (service, scan) = (?, ?) AND as_of >= ? AND as_of < ?
            AND json_extract(record, '$.problem') = '' ORDER BY as_of
        """
        return [row["as_of"] for row in self._tables.select(sql, service, scan, start, end)]

    def rejections(self, service: str, subroutine: str | None = None) -> list[Rejection]:
        """The rejected candidates, oldest scan first."""
        sql = "SELECT * FROM rejections WHERE service = ?1 AND (?2 IS NULL OR ?2 IN (subroutine, callee))"
        return [_rejection(row) for row in self._tables.select(f"{sql} ORDER BY as_of, rowid", service, subroutine)]

    def save(self, run: ScanRun, rejected: Sequence[Candidate] = (), changed: Sequence[Regression] = ()) -> None:
        """One run, all or nothing. It replaces an earlier run of that scan as of the same time."""
        key = (run.service, run.scan, run.as_of)
        with self._tables.transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO scans VALUES (?, ?, ?, ?)", (*key, _json(run)))
            connection.execute("DELETE FROM rejections WHERE (service, scan, as_of) = (?, ?, ?)", key)
            rows = [(*key, *_row(candidate)) for candidate in rejected]
            connection.executemany("INSERT INTO rejections VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            _save_regressions(connection, changed)

    def update(self, changed: Sequence[Regression]) -> None:
        """Regressions that no run of a scan comes with."""
        with self._tables.transaction() as connection:
            _save_regressions(connection, changed)

    def forget_before(self, service: str, time: int) -> None:
        """Drops old runs and their rejected candidates. Regressions stay, and so does each scan's latest run."""
        latest = "SELECT max(rowid) FROM scans WHERE service = ?1 GROUP BY scan"
        old = f"FROM scans WHERE service = ?1 AND as_of < ?2 AND rowid NOT IN ({latest})"
        if self._tables.select(f"SELECT 1 {old} LIMIT 1", service, time):
            with self._tables.transaction() as connection:
                key = "service, scan, as_of"
                connection.execute(f"DELETE FROM rejections WHERE ({key}) IN (SELECT {key} {old})", [service, time])
                connection.execute(f"DELETE {old}", [service, time])

    def accept_loss(self) -> None:
        """Goes on with the state as it is, though it is not the one that the store had."""
        self._tables.accept()

    def tie_to_bucket(self) -> None:
        """Raises if the samples are on S3, and were scanned with another state."""
        self._tables.tie_to_bucket()

    @property
    def _tables(self) -> Tables:
        return Tables(self.store, _SCHEMA)


def _save_regressions(connection: sqlite3.Connection, changed: Sequence[Regression]) -> None:
    sql = """
        INSERT INTO regressions VALUES (?, ?, ?, ?)
        ON CONFLICT (id) DO UPDATE SET brief = excluded.brief, record = excluded.record
    """
    connection.executemany(sql, [(one.id, one.service, _json(_brief(one)), _json(one)) for one in changed])


def _brief(one: Regression) -> Regression:
    causes = tuple(replace(cause, diff="", reason="", files=()) for cause in one.causes[:1])
    return replace(one, trace=Trace(), growth=(), verdicts=(), fix=None, causes=causes)


def _json(record: Regression | ScanRun) -> str:
    return json.dumps(asdict(record), separators=(",", ":"))


def _row(one: Candidate) -> tuple[object, ...]:
    stage = one.rejection.stage if one.rejection else ""
    verdicts = json.dumps([asdict(verdict) for verdict in one.verdicts])
    return one.subroutine, one.part, one.callee, one.started, one.before, one.after, stage, verdicts


def _rejection(row: sqlite3.Row) -> Rejection:
    columns = ("subroutine", "started", "started", "before", "after", "part", "callee")
    candidate = Candidate(*(row[column] for column in columns)).judged(*_VERDICTS.validate_json(row["verdicts"]))
    return Rejection(row["scan"], row["as_of"], candidate)
