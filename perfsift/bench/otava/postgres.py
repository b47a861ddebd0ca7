"""The tests whose runs are in PostgreSQL, and writing their changes back."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from string import Formatter
from typing import Any

import pg8000.dbapi

from perfsift.bench.otava.changes import Findings, History
from perfsift.bench.otava.definitions import BRANCH, Definition
from perfsift.bench.otava.selection import Selection, parse_date
from perfsift.bench.otava.settings import Settings
from perfsift.bench.otava.tables import table_history
from perfsift.core.errors import ConfigError, InputError
from perfsift.ingest.metrics.endpoint import SourceError
from perfsift.tables.documents import column_of
from perfsift.tables.table import Table

_TIMEOUT_SECONDS = 600
_CLOSED = re.compile(r"""(?<!\w)[eE]'(?:[^'\\]|\\.|'')*+'|(?<!\b[eE])'[^']*'|"[^"]*"|--.*\n|/\*[\s\S]*?\*/""")
_OPENING = re.compile(r"""(?<!\w)[eE]'|'|"|--|/\*|\$\w*\$""")


def read_postgres(test: Definition, selection: Selection, settings: Settings) -> History:
    branch = selection.branch or test.base_branch
    query, uses = re.subn(rf"'{re.escape(BRANCH)}'|{re.escape(BRANCH)}", "%s", test.query)
    if uses and not branch:
        raise InputError(f"its query has {BRANCH}", "Give --branch.")
    with _connected(settings) as connection:
        cursor = connection.cursor()
        cursor.execute(query, [branch] * uses)
        headings, rows = [column[0] for column in cursor.description or ()], cursor.fetchall()
    cells = {heading: [row[at] for row in rows] for at, heading in reversed(list(enumerate(headings)))}
    table = Table("the query", list(map(column_of, cells, cells.values())), lambda row: f"row {row + 1} of the query")
    time_column = table[test.time_column].heading
    times = {row: _seconds(cell, table.place(row)) for row, cell in enumerate(cells[time_column])}
    attributes = {name: cells[table[name].heading] for name in test.attributes}
    return table_history(test, selection, table, times, attributes)


def update_postgres(test: Definition, findings: Findings, settings: Settings) -> None:
    """Run the test's `update_statement` for each change, in one transaction."""
    if not test.update_statement:
        raise ConfigError("it has no `update_statement`", "Add one, or drop --update-postgres.")
    with _connected(settings) as connection:
        for change in findings.changes:
            time = datetime.fromtimestamp(findings.history.times[change.sides.index], UTC).replace(tzinfo=None)
            values = findings.history.attributes_at(change.sides.index) | {test.time_column: time}
            figures = change.forward_percent, change.backward_percent, change.sides.p_value
            connection.cursor().execute(filled_in(test.update_statement, change.metric, values), figures)
        connection.commit()


def filled_in(statement: str, metric: str, values: Mapping[str, Any]) -> str:
    """Return the statement with its fields filled in. `{metric}` is the user's own SQL; attributes are escaped."""
    sql = ""
    try:
        for text, name, _, _ in Formatter().parse(statement):
            sql += text
            if name is not None:
                sql += metric if name == "metric" else _as_value(values[name], sql)
    except (KeyError, ValueError) as error:
        remedy = f"Its fields may be {', '.join(f'{{{name}}}' for name in ['metric', *values])}."
        raise ConfigError(f"cannot fill in `update_statement` ({error})", remedy) from None
    return sql


def _as_value(value: Any, before: str) -> str:
    """Return `value` escaped for its position after the SQL `before`: inside quotes or not."""
    opening = found[0].lower() if (found := _OPENING.search(_CLOSED.sub(" ", before))) else ""
    text = str(value)
    if opening in ("'", "e'", '"'):
        return (text.replace("\\", "\\\\") if opening == "e'" else text).replace(opening[-1], 2 * opening[-1])
    if opening:
        raise ValueError("a field stands in a comment or between dollar signs")
    if value is None or isinstance(value, int | float | Decimal):
        return "NULL" if value is None else f"({text})"
    return "'" + text.replace("'", "''") + "'"


def _seconds(cell: Any, place: str) -> float:
    if isinstance(cell, int | float | Decimal):
        return parse_date(f"{cell:.0f}", place)
    return parse_date(cell.isoformat() if isinstance(cell, date) else str(cell), place)


@contextmanager
def _connected(settings: Settings) -> Iterator[Any]:
    host, user = settings.service("postgres.hostname"), settings.service("postgres.username")
    if not (port := settings.service("postgres.port", "5432")).isdecimal() or int(port) > 65535:
        raise ConfigError("`postgres.port` is not a port", "Give a number such as 5432.", str(settings.path))
    password, database = settings.service("postgres.password", ""), settings.service("postgres.database", user)
    try:
        connection = pg8000.dbapi.connect(
            user,
            host=host,
            port=int(port),
            password=password,
            database=database,
            timeout=_TIMEOUT_SECONDS,
            startup_params={"standard_conforming_strings": "on"},  # which `_as_value` relies on
        )
        try:
            yield connection
        finally:
            with suppress(pg8000.dbapi.Error, OSError):
                connection.close()
    except (pg8000.dbapi.Error, OSError, UnicodeError) as error:
        said = error.args[0].get("M") if error.args and isinstance(error.args[0], dict) else error
        remedy = "Check the `postgres` settings and the test's SQL."
        raise SourceError(f"PostgreSQL at {host}:{port} failed ({said})", remedy) from None
