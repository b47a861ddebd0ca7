"""The tests whose runs are in a file: CSV, JSON and HistoStat."""

import csv
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from perfsift.bench.formats.snapshots import number
from perfsift.bench.otava.changes import History
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.selection import Selection, parse_date
from perfsift.bench.otava.tables import table_history
from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.core.text import lines_of
from perfsift.tables.delimited import read_delimited
from perfsift.tables.documents import parse_documents
from perfsift.tables.reading import text_of
from perfsift.tables.table import Table
from perfsift.tables.times import LATEST

_HISTOSTAT_COLUMNS = ("count", "min", "p25", "p50", "p75", "p90", "p95", "p98", "p99", "p999", "p9999", "max")
_START_TIME = re.compile(r"StartTime\S* +(\d{1,10})\b")


def read_csv(test: Definition, selection: Selection) -> History:
    source = Source.read(Path(test.file).expanduser())
    table = read_delimited(source, text_of(source), None, test.csv_options.delimiter, test.csv_options.quote_char)
    dates, times = table[test.time_column].texts(), {}
    for row in _rows_of_branch(table, selection.branch or test.base_branch, bool(selection.branch)):
        try:
            times[row] = math.floor(parse_date(dates[row]))
        except InputError as error:
            raise InputError(error.cause, error.remedy, table.place(row)) from None
    attributes = {name: table[name].texts() for name in test.attributes if name != test.time_column}
    return table_history(test, selection, table, times, attributes)


def _rows_of_branch(table: Table, branch: str | None, is_required: bool) -> list[int]:
    if not is_required and not any(column.heading == "branch" for column in table.columns):
        return list(range(len(table)))
    branches = table["branch"].texts()
    if not branch and len(set(branches)) > 1:
        listed = ", ".join(map(shown, sorted(set(branches))[:20]))
        raise InputError(f"it has runs of several branches ({listed})", "Choose one with --branch.", table.source)
    return [row for row, name in enumerate(branches) if not branch or name == branch]


def read_json(test: Definition, selection: Selection) -> History:
    source = Source.read(Path(test.file).expanduser())
    documents = parse_documents(source, text_of(source))
    records = documents[0] if len(documents) == 1 and isinstance(documents[0], list) else documents
    runs = [_json_run(record, f"{source.name}: record {at + 1}") for at, record in enumerate(records)]
    metrics = selection.chosen(dict.fromkeys(name for _, values, _ in runs for name in values))
    names = dict.fromkeys(name for _, _, attributes in runs for name in attributes)
    if branch := selection.branch or test.base_branch:
        runs = [run for run in runs if run[2].get("branch") == branch]
    return History(
        [time for time, _, _ in runs],
        {name: np.array([values.get(name, np.nan) for _, values, _ in runs]) for name in metrics},
        {name: test.metrics[name].direction if name in test.metrics else 1 for name in metrics},
        {name: [attributes.get(name) for _, _, attributes in runs] for name in names},
    )


def _json_run(record: Any, place: str) -> tuple[float, dict[str, float], dict[str, Any]]:
    try:
        values = {
            str(metric["name"]): number(float("nan" if metric["value"] is None else metric["value"]))
            for metric in record["metrics"]
        }
        if 0 <= record["timestamp"] < LATEST:
            return record["timestamp"], values, dict(record.get("attributes") or {})
    except (KeyError, TypeError, ValueError, OverflowError):
        pass
    remedy = "Give it a `timestamp` in epoch seconds, and `metrics` that each have a `name` and a numeric `value`."
    raise InputError("this is not a run as Otava reads them", remedy, place)


def read_histostat(test: Definition, selection: Selection) -> History:
    """An interval has a row for each tag, and takes its time from the first."""
    source = Source.read(Path(test.file).expanduser())
    start, times = None, []
    intervals: list[dict[str, float]] = []
    for at, line in enumerate(lines_of(text_of(source)), 1):
        if line.lstrip('"').startswith("#") or not line.strip():
            start = int(found[1]) if not intervals and (found := _START_TIME.search(line)) else start
            continue
        if start is None:
            raise InputError("no comment above this row gives the StartTime", "Export it again.", source.place(at))
        try:
            tag, offset, _, *cells = next(csv.reader([line]))
            names = [f"{tag.split('=')[1]}.{column}" for column in _HISTOSTAT_COLUMNS]
            values = dict(zip(names, (number(float(cell)) for cell in cells[: len(names)]), strict=True))
            if not intervals or names[0] in intervals[-1]:
                times.append(min(max(start + int(float(offset)), 0), LATEST))
                intervals.append({})
        except (ValueError, IndexError, OverflowError, csv.Error):
            remedy = "A row has Tag=NAME, an offset, a length, a count and eleven latencies."
            raise InputError("this is not a row of HistoStat", remedy, source.place(at)) from None
        intervals[-1] |= values
    metrics = selection.chosen(dict.fromkeys(name for interval in intervals for name in interval))
    columns = {name: np.array([interval.get(name, np.nan) for interval in intervals]) for name in metrics}
    return History(times, columns, {name: 1 if name.endswith(".count") else -1 for name in metrics}, {})
