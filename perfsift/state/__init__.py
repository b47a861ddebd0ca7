"""All that changes: regressions, scan runs, triage, deploys and notifications sent.

`State` is the one interface. `schema` declares the tables, `documents` maps records to their stored JSON, and
`migrations` upgrades what an older version stored.
"""

from collections.abc import Sequence
from typing import Self

from perfsift.config import Config
from perfsift.core.findings import Candidate
from perfsift.core.runs import ScanRun
from perfsift.regressions.regression import Regression
from perfsift.state.database import Database
from perfsift.state.deliveries import Deliveries
from perfsift.state.deploys import Deploys
from perfsift.state.regressions import Regressions, write_regressions
from perfsift.state.releases import Releases
from perfsift.state.scans import Scans, write_run
from perfsift.state.sign_outs import SignOuts
from perfsift.state.sqlite import SqliteDatabase
from perfsift.state.triage import TriageLog
from perfsift.state.trials import Trials
from perfsift.store import Store


class State:
    """The state that belongs to a store of samples. It holds no connection, so threads may share it."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.database = _database_of(store)
        self.regressions = Regressions(self.database)
        self.scans = Scans(self.database)
        self.releases = Releases(self.database)
        self.triage = TriageLog(self.database)
        self.deploys = Deploys(self.database)
        self.deliveries = Deliveries(self.database)
        self.sign_outs = SignOuts(self.database)

    @classmethod
    def of(cls, config: Config) -> Self:
        """Returns the state that the settings name. This is the one place that decides where it is."""
        return cls(Store.of(config))

    def trials(self, folder: bytes, command: bytes) -> Trials:
        return Trials(self.database, folder, command)

    def save_scan(self, run: ScanRun, rejected: Sequence[Candidate] = (), changed: Sequence[Regression] = ()) -> None:
        """Stores a run and its findings in one transaction. It replaces a run of that scan as of the same time."""
        with self.database.transaction() as connection:
            write_run(connection, run, rejected)
            write_regressions(connection, changed)

    def triaged_regressions(self, service: str | None = None) -> list[Regression]:
        """Returns the regressions as people see them: with their verdicts and corrected causes."""
        return self.triage.read().applied(self.regressions.all(service))


def _database_of(store: Store) -> Database:
    if not store.database:
        return SqliteDatabase(store)
    from perfsift.state.postgres import PostgresDatabase  # slow to load

    return PostgresDatabase(store, store.database)
