"""The runs that `perfsift history` has made, so that it can resume."""

from sqlalchemy import select

from perfsift.state.database import Database
from perfsift.state.schema import history_scripts, history_trials


class Trials:
    """Those of one command in one repository or folder. Both are bytes, as the system has them."""

    def __init__(self, database: Database, folder: bytes, command: bytes) -> None:
        self._database, self._key = database, {"folder": folder, "command": command}

    def narrow_to(self, digest: bytes) -> None:
        """Keeps to the runs of this version of the command's scripts. The first version has those that name none."""
        with self._database.transaction() as connection:
            first = connection.scalar(select(history_scripts.c.digest).filter_by(**self._key))
            if first is None:
                connection.execute(history_scripts.insert().values(**self._key, digest=digest))
        if first not in (None, digest):
            self._key["command"] += b"\0" + digest

    def read(self) -> list[tuple[str, float | None, str]]:
        """Returns each run's revision, value and failure, oldest first."""
        query = select(history_trials).filter_by(**self._key).order_by(history_trials.c.number)
        return [(row.revision, row.value, row.failure) for row in self._database.select(query)]

    def add(self, revision: str, value: float | None, failure: str) -> None:
        with self._database.transaction() as connection:
            run = {"revision": revision, "value": value, "failure": failure}
            connection.execute(history_trials.insert().values(**self._key, **run))

    def forget(self, only_failures: bool = False) -> None:
        deletion = history_trials.delete().filter_by(**self._key)
        with self._database.transaction() as connection:
            connection.execute(deletion.filter_by(value=None) if only_failures else deletion)
