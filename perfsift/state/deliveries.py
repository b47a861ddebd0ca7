"""Which notifications each channel has had, and which it is still owed."""

from collections.abc import Iterable
from dataclasses import dataclass

from sqlalchemy import select

from perfsift.state.database import Database
from perfsift.state.schema import deliveries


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


@dataclass(frozen=True)
class Deliveries:
    database: Database

    def all(self) -> list[Delivery]:
        """Returns them in the order of their last attempts."""
        rows = self.database.select(select(deliveries).order_by(deliveries.c.time))
        return [Delivery(row.regression, row.event, row.channel, row.time, row.attempts, row.error) for row in rows]

    def failed(self) -> list[Delivery]:
        """Returns those that will be tried again."""
        return [delivery for delivery in self.all() if delivery.error]

    def save(self, delivery: Delivery) -> None:
        attempt = {"time": delivery.time, "attempts": delivery.attempts, "error": delivery.error}
        with self.database.transaction() as connection:
            connection.execute(deliveries.delete().filter_by(**_key(delivery)))
            connection.execute(deliveries.insert().values(**_key(delivery), **attempt))

    def forget(self, unwanted: Iterable[Delivery]) -> None:
        if keys := [_key(delivery) for delivery in unwanted]:
            with self.database.transaction() as connection:
                for key in keys:
                    connection.execute(deliveries.delete().filter_by(**key))


def _key(delivery: Delivery) -> dict[str, str]:
    return {"regression": delivery.regression, "event": delivery.event, "channel": delivery.channel}
