"""Alembic's migrations of the state. `versions/` has one for each format, whose number is its revision."""

import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

from sqlalchemy import Connection

Roots = Mapping[str, Sequence[str]]  # the folders of each service's releases

_ALEMBIC = threading.Lock()  # it keeps the running migration in globals


def upgrade(connection: Connection, roots: Roots | None) -> None:
    """Brings the state to the newest format, in the caller's transaction. Without `roots`, frames keep their names."""
    from alembic import command  # slow to load, and seldom needed
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "roots": roots})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    with _ALEMBIC:
        command.upgrade(config, "head")
