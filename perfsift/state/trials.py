"""The runs that `perfsift history` has made, so that it can resume."""

from perfsift.bench.history.records import Trial
from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS history_trials (
        folder BLOB NOT NULL, command BLOB NOT NULL, revision TEXT NOT NULL, value REAL, failure TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS history_trials_of_benchmark ON history_trials (folder, command);
    CREATE TABLE IF NOT EXISTS history_scripts (
        folder BLOB NOT NULL, command BLOB NOT NULL, digest BLOB NOT NULL, PRIMARY KEY (folder, command)
    )
"""
_OURS = "history_trials WHERE (folder, command) = (?, ?)"


class Trials:
    """Those of one command in one repository or folder. Both are bytes, as the system has them."""

    def __init__(self, store: Store, folder: bytes, command: bytes) -> None:
        self._tables, self._key = Tables(store, _SCHEMA), (folder, command)

    def narrow_to(self, digest: bytes) -> None:
        """To the runs of this version of the command's scripts. The first version has those that name none."""
        with self._tables.transaction() as connection:
            connection.execute("INSERT OR IGNORE INTO history_scripts VALUES (?, ?, ?)", (*self._key, digest))
            query = "SELECT digest FROM history_scripts WHERE (folder, command) = (?, ?)"
            [first] = connection.execute(query, self._key).fetchone()
        if digest != first:
            self._key = self._key[0], self._key[1] + b"\0" + digest

    def read(self) -> list[Trial]:
        rows = self._tables.select(f"SELECT revision, value, failure FROM {_OURS} ORDER BY rowid", *self._key)
        return [Trial(*row) for row in rows]

    def add(self, trial: Trial) -> None:
        with self._tables.transaction() as connection:
            row = (*self._key, trial.revision, trial.value, trial.failure)
            connection.execute("INSERT INTO history_trials VALUES (?, ?, ?, ?, ?)", row)

    def forget(self, only_failures: bool = False) -> None:
        with self._tables.transaction() as connection:
            connection.execute(f"DELETE FROM {_OURS} AND (value IS NULL OR NOT ?)", (*self._key, only_failures))
