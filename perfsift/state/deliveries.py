"""Which news each channel has had, and which it is still owed."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

from perfsift.state.database import Tables
from perfsift.store.samples import Store

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS deliveries (
        regression TEXT NOT NULL, event TEXT NOT NULL, channel TEXT NOT NULL,
        time INTEGER NOT NULL, attempts INTEGER NOT NULL, error TEXT NOT NULL,
        PRIMARY KEY (regression, event, channel)
    )
"""


@dataclass(frozen=True)
class Delivery:
    regression: str
    event: str
    channel: str
    time: int  # of the last attempt
    attempts: int
    error: str = ""  # why that failed

    @property
    def key(self) -> tuple[str, str, str]:
        return self.regression, self.event, self.channel


class Deliveries:
    def __init__(self, store: Store) -> None:
        self._tables = Tables(store, _SCHEMA)

    def all(self) -> list[Delivery]:
        return [Delivery(*row) for row in self._tables.select("SELECT * FROM deliveries ORDER BY time")]

    def failed(self) -> list[Delivery]:
        """Those that will be tried again."""
        return [Delivery(*row) for row in self._tables.select("SELECT * FROM deliveries WHERE error != ''")]

    def save(self, delivery: Delivery) -> None:
        with self._tables.transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO deliveries VALUES (?, ?, ?, ?, ?, ?)", astuple(delivery))

    def forget(self, deliveries: Iterable[Delivery]) -> None:
        if keys := [delivery.key for delivery in deliveries]:
            with self._tables.transaction() as connection:
                connection.executemany("DELETE FROM deliveries WHERE (regression, event, channel) = (?, ?, ?)", keys)
