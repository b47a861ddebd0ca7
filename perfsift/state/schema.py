"""The tables of the state, in types that SQLite and PostgreSQL both have. A change here needs a migration.

Times are epoch seconds. A column `number` gives the order in which rows were added. JSON is kept as text, because
it may hold NaN; `documents` says what is in it.
"""

import re
from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Dialect, Double, Index, Integer, LargeBinary, MetaData, Table, types

metadata = MetaData()

_UNSTORABLE, _ESCAPED = re.compile("[\0\ud800-\udfff\uffff]"), re.compile("\uffff([0-9a-f]{4})")


class _EscapedText(types.TypeDecorator[str]):
    """PostgreSQL's text cannot hold NUL or a lone surrogate. They are stored as U+FFFF and four hexadecimal digits."""

    impl, cache_ok = types.Text, True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return value and _UNSTORABLE.sub(lambda found: f"\uffff{ord(found[0]):04x}", value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return value and _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)


Text = types.Text().with_variant(_EscapedText, "postgresql")


def _number() -> Column[int]:
    return Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _columns(*, nullable: bool = False, primary_key: bool = False, **types: Any) -> list[Column[Any]]:
    return [Column(name, type, nullable=nullable, primary_key=primary_key) for name, type in types.items()]


# Alembic's own table. It is declared here so that Alembic need not be loaded to read it, or to make a new state.
version = Table("alembic_version", metadata, *_columns(version_num=Text, primary_key=True))

identity = Table("identity", metadata, *_columns(id=Text, primary_key=True))

regressions = Table(
    "regressions",
    metadata,
    _number(),
    *_columns(id=Text, service=Text, brief=Text, record=Text),
    Index("regressions_by_id", "id", unique=True),
    Index("regressions_by_service", "service"),
)
scans = Table(
    "scans",
    metadata,
    _number(),
    *_columns(service=Text, scan=Text, as_of=BigInteger, judged=Boolean, record=Text),
    Index("scans_by_time", "service", "scan", "as_of", unique=True),
)
rejections = Table(
    "rejections",
    metadata,
    _number(),
    *_columns(service=Text, scan=Text, as_of=BigInteger, subroutine=Text, part=Text),
    *_columns(callee=Text, nullable=True),
    *_columns(started=BigInteger, before=Double, after=Double, stage=Text, verdicts=Text),
    Index("rejections_by_scan", "service", "scan", "as_of"),
)
triage = Table(
    "triage",
    metadata,
    _number(),
    *_columns(regression=Text, action=Text),
    Index("triage_by_regression", "regression"),
)
changes = Table(
    "changes",
    metadata,
    _number(),
    *_columns(service=Text, time=BigInteger, kind=Text, id=Text, title=Text, description=Text, author=Text),
    Index("changes_by_time", "service", "time", "kind", "id", unique=True),
)
releases = Table(
    "releases",
    metadata,
    *_columns(service=Text, type=Text, revision=Text, started=BigInteger, primary_key=True),
    *_columns(record=Text),
)
deliveries = Table(
    "deliveries",
    metadata,
    *_columns(regression=Text, event=Text, channel=Text, primary_key=True),
    *_columns(time=BigInteger, attempts=Integer, error=Text),
)
sign_outs = Table("sign_outs", metadata, *_columns(session=Text, primary_key=True), *_columns(until=BigInteger))
history_trials = Table(
    "history_trials",
    metadata,
    _number(),
    *_columns(folder=LargeBinary, command=LargeBinary, revision=Text),
    *_columns(value=Double, nullable=True),
    *_columns(failure=Text),
    Index("history_trials_by_command", "folder", "command"),
)
history_scripts = Table(
    "history_scripts",
    metadata,
    *_columns(folder=LargeBinary, command=LargeBinary, primary_key=True),
    *_columns(digest=LargeBinary),
)
