"""Tells settings from results in JSON. Both are names with numbers, so only the names can tell."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from perfsift.bench.formats.directions import is_higher_better
from perfsift.core.source import Source
from perfsift.tables.headings import role_of
from perfsift.tables.json_tables import (
    RESULT_KEYS,
    Record,
    UnknownJsonError,
    as_columns,
    is_of_a_run,
    json_table,
    not_a_table,
)
from perfsift.tables.names import words
from perfsift.tables.numbers import parse_cell
from perfsift.tables.quantities import is_unit, unit_in
from perfsift.tables.table import Table

_SETTINGS_FILE = re.compile(r"(?:.*_)?(?:\w*config|configuration|settings|options|params|package|manifest)_json")
_SETTING = re.compile(
    r"(?:(?:max|min|num|n)_)?(?:timeout(?:_(?:s|ms|secs?|seconds))?|retries|warmups?|workers|port|threshold|tolerance"
    r"|concurrency|(?:batch|pool)_size|limit|interval|repeats|repetitions|runs|jobs|forks)"
)
_RESULTS_FILE = re.compile(
    r"bench|result|perf|timing|metric|measure|^run|\d|\.(?:jsonl|ndjson)|^standard input$", re.IGNORECASE
)
_LIMITS = {"max", "min", "limit", "timeout", "ttl", "interval", "size", "budget", "threshold", "target", "delay"}
_LIMITS |= {"retry", "retries", "warmup"}


class UnmarkedRecord(Table):
    """A lone JSON record, of which nothing says whether it holds results. The files beside it may."""


def results_table(source: Source, documents: Sequence[Any]) -> Table:
    """Returns the table in the documents, unless they look like settings."""
    record = documents[0] if len(documents) == 1 and isinstance(documents[0], dict) else None
    if record is not None and as_columns(record, source) is None and _is_settings(record, source.name):
        raise not_a_table("it looks like settings", source.name)
    if _lists_settings(table := json_table(source, documents)):
        raise not_a_table("it looks like settings", source.name)
    is_unmarked = record is not None and _is_unmarked(record, source.name)
    return UnmarkedRecord(table.source, table.columns, table.place) if is_unmarked else table


def unmarked_error(place: str) -> UnknownJsonError:
    remedy = 'If it is a run, give it a "commit", "time" or "run", or choose its results with --metric, such as "*".'
    return UnknownJsonError("nothing says that this JSON object holds results, and it may be settings", remedy, place)


def _is_unmarked(record: Record, file: str) -> bool:
    """Returns True unless the file's name, a run's key or a measured quantity marks the record as results."""
    if _RESULTS_FILE.search(PurePath(file).name) or is_of_a_run(record):
        return False
    if any((isinstance(value, list) and value) or key in RESULT_KEYS for key, value in record.items()):
        return False
    groups = [value for value in record.values() if isinstance(value, dict)]
    if any(str(key).isdecimal() for group in groups for key in group):  # pandas' columns
        return False
    record = {**record, **{key: value for group in groups for key, value in group.items()}}
    keys = [key for key in record if not _LIMITS.intersection(words(key))]
    return not any(
        role_of(key) == "value"
        or is_higher_better(unit_in(key), key) is not None
        or ((cell := parse_cell(str(record[key]))) and is_unit(cell.unit))
        for key in keys
    )


def _is_settings(record: Record, file: str) -> bool:
    """Returns whether the record is of no run, and its file or all its numbers are named as settings are."""
    if is_of_a_run(record) or any(role_of(key) == "value" for key in record):
        return False
    if any(isinstance(value, list) and value and isinstance(value[0], dict) for value in record.values()):
        return False
    numbers = [key for key, value in record.items() if type(value) in (int, float) and not role_of(key)]
    are_settings = bool(numbers) and all(_SETTING.fullmatch("_".join(words(key))) for key in numbers)
    return are_settings or _is_settings_file(file)


def _lists_settings(table: Table) -> bool:
    """Returns whether the rows are such as `{"name": "timeout", "value": 30}`: of no run, and mostly named so."""
    if not len(table) or is_of_a_run({column.heading: column.text(0) for column in table.columns}):
        return False
    for column in table.columns:
        if column.heading.casefold() in ("name", "key", "setting", "option", "parameter"):
            names = column.coded()[0]
            known = sum(bool(_SETTING.fullmatch("_".join(words(name)))) for name in names)
            return len(names) == len(table) and (2 * known > len(names) or _is_settings_file(table.source))
    return False


def _is_settings_file(file: str) -> bool:
    return bool(_SETTINGS_FILE.fullmatch("_".join(words(PurePath(file).name))))
