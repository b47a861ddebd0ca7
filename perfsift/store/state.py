"""What scans conclude, in one SQLite file that several processes can use at once."""

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass

from pydantic import TypeAdapter

from perfsift.errors import StoreError
from perfsift.findings import Candidate, Regression, Rejection, ScanRun, Verdict
from perfsift.store.layout import FORMAT, check_format
from perfsift.store.samples import Store

_WAIT_SECONDS = 60
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS regressions (id TEXT PRIMARY KEY, service TEXT NOT NULL, record TEXT NOT NULL);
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
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_REGRESSION, _RUN, _VERDICTS = TypeAdapter(Regression), TypeAdapter(ScanRun), TypeAdapter(tuple[Verdict, ...])


@dataclass(frozen=True)
class State:
    store: Store

    def regressions(self, service: str | None = None) -> list[Regression]:
        rows = self._select("SELECT record FROM regressions WHERE ?1 IS NULL OR service = ?1 ORDER BY rowid", service)
        return [_REGRESSION.validate_json(row["record"]) for row in rows]

    def latest_runs(self) -> list[ScanRun]:
        """The run of each scan that was made last, whatever time it looked at."""
        rows = self._select("SELECT record, max(rowid) FROM scans GROUP BY service, scan ORDER BY service, scan")
        return [_RUN.validate_json(row["record"]) for row in rows]

    def judged_times(self, service: str, scan: str, start: int, end: int) -> list[int]:
        """The times as of which a scan has judged, from `start` up to, but without, `end`."""
        sql = """
            SELECT as_of FROM scans WHERE (service, scan) = (?, ?) AND as_of >= ? AND as_of < ?
            AND json_extract(record, '$.problem') = '' ORDER BY as_of
        """
        return [row["as_of"] for row in self._select(sql, service, scan, start, end)]

    def rejections(self, service: str, subroutine: str | None = None) -> list[Rejection]:
        """The rejected candidates, oldest scan first."""
        sql = "SELECT * FROM rejections WHERE service = ?1 AND (?2 IS NULL OR ?2 IN (subroutine, callee))"
        return [_rejection(row) for row in self._select(f"{sql} ORDER BY as_of, rowid", service, subroutine)]

    def save(self, run: ScanRun, rejected: Sequence[Candidate] = (), changed: Sequence[Regression] = ()) -> None:
        """One run, all or nothing. It replaces an earlier run of that scan as of the same time."""
        key = (run.service, run.scan, run.as_of)
        with self._connection() as connection:
            connection.execute("INSERT OR REPLACE INTO scans VALUES (?, ?, ?, ?)", (*key, _json(run)))
            connection.execute("DELETE FROM rejections WHERE (service, scan, as_of) = (?, ?, ?)", key)
            rows = [(*key, *_row(candidate)) for candidate in rejected]
            connection.executemany("INSERT INTO rejections VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            connection.executemany(
                "INSERT INTO regressions VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE SET record = excluded.record",
                [(regression.id, regression.service, _json(regression)) for regression in changed],
            )

    def _select(self, sql: str, *values: object) -> list[sqlite3.Row]:
        if not (self.store.root / "state.sqlite").exists():  # reading creates nothing
            return []
        with self._connection() as connection:
            return connection.execute(sql, values).fetchall()

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        path = self.store.root / "state.sqlite"
        with self.store.explaining_failures("write"):
            self.store.create()
        # Where it may not make its log, SQLite reads only a file that is said not to change.
        frozen = not os.access(path.parent, os.W_OK) and not path.with_name(f"{path.name}-wal").exists()
        address = path.absolute().as_uri() + ("?immutable=1" if frozen else "")
        try:
            with closing(sqlite3.connect(address, _WAIT_SECONDS, isolation_level="IMMEDIATE", uri=True)) as connection:
                connection.row_factory = sqlite3.Row
                [version] = connection.execute("PRAGMA user_version").fetchone()
                check_format(str(version), path)
                if not version:
                    with self.store.locked(None, "create"):  # SQLite does not wait to change the journal mode
                        connection.execute("PRAGMA journal_mode = WAL")
                        connection.executescript(_SCHEMA)
                with connection:
                    yield connection
        except sqlite3.DatabaseError as error:
            remedy = "Check its permissions and the free space; if it is damaged, restore it from a backup."
            raise StoreError(f"cannot use the store's state ({error})", remedy, str(path)) from error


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
