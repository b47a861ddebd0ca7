"""The browser sessions that were ended. A signed cookie is valid by itself, so only this list can refuse a copy."""

from dataclasses import dataclass

from sqlalchemy import select

from perfsift.state.database import Database
from perfsift.state.schema import sign_outs


@dataclass(frozen=True)
class SignOuts:
    database: Database

    def __contains__(self, session: str) -> bool:
        return bool(self.database.select(select(sign_outs).filter_by(session=session)))

    def add(self, session: str, until: int, now: int) -> None:
        """It is kept for as long as its cookie would have lasted."""
        with self.database.transaction() as connection:
            connection.execute(sign_outs.delete().where((sign_outs.c.until < now) | (sign_outs.c.session == session)))
            connection.execute(sign_outs.insert().values(session=session, until=until))
