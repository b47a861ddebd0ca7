"""Tables of metrics: a column of times, and one for each metric. Their cells are read as those of benchmark results."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from perfsift.bench.formats.formats import read_file
from perfsift.bench.formats.grouping import combined
from perfsift.bench.formats.reading import Reading
from perfsift.bench.formats.roles import find_roles
from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.core.readings import Readings, joined
from perfsift.core.source import Source, shown
from perfsift.tables.moments import parse_moments
from perfsift.tables.numbers import parse_numbers
from perfsift.tables.quantities import convert, unit_in
from perfsift.tables.table import Column, Table

_WRITING = 60  # seconds after a file's last change


def read_table(path: Path, heading: str, series_by: Sequence[str], unit: str = "") -> list[Readings]:
    """An empty cell is a gap. Rows of one series and second, such as those of several hosts, are averaged.

    Cells that name their unit are converted to `unit`. A file that was just rotated has no series.
    """
    source = _finished(Source.read(path))
    if not source.data.strip():
        return []
    if not isinstance(table := read_file(source, path), Table):
        raise InputError("this is not a table", "Give a CSV or Parquet file.", str(path))
    if not len(table):
        return []
    table = replace(table, takes_flags=False)
    column, labels = _column(table, heading), {key: _column(table, key) for key in series_by}
    roles = find_roles(table, Reading(metrics=[column.heading]))
    if (dates := roles.time) is None:
        raise InputError("it has no column of times", "Add one named `time`, with ISO 8601 times.", str(path))
    for names in roles.names:
        if names.heading.casefold() == "metric" and names not in labels.values() and len(names.coded()[0]) > 1:
            remedy = f"Add {shown(names.heading)} to `series_by`, or give each metric a column."
            raise InputError("its rows are of several metrics, which cannot be averaged", remedy, str(path))
    column = replace(column, unit=column.unit or unit_in(column.heading) or unit)  # that of cells which name none
    times, [(values, of_cells)] = parse_moments(table, dates, None), parse_numbers(table, [column], None)
    if not math.isnan(by := convert(of_cells, unit)):
        values = values * by
    rows = np.flatnonzero(np.isfinite(values))
    if (undated := np.isnan(times[rows])).any():
        raise InputError("the time is missing", "Fill it in, or remove the row.", table.place(rows[undated.argmax()]))
    codes = combined(list(labels.values()), len(table))[rows]
    order = np.argsort(codes, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1) if len(rows) else []
    return joined(
        _averaged({key: one.text(some[0]) for key, one in labels.items()}, times[some], values[some]) for some in groups
    )


def _finished(source: Source) -> Source:
    """Without a last row that may still be being written, since half a number is a number too."""
    whole, ending, last = source.data.rpartition(b"\n")
    is_open = re.fullmatch(rb"[ -z|]+", last) and b"]" not in last and time.time() - source.modified < _WRITING
    return replace(source, data=whole + ending) if is_open and ending and not whole.startswith(b"PAR1") else source


def _column(table: Table, heading: str) -> Column:
    if any(column.heading.casefold() == f"{heading} #2".casefold() for column in table.columns):
        raise InputError(f"two columns are named {shown(heading)}", "Rename one of the two.", table.source)
    for column in table.columns:
        if column.heading.casefold() == heading.casefold():
            return column
    remedy = f"It has {', '.join(shown(column.heading) for column in table.columns[:20])}."
    raise InputError(f"there is no column {shown(heading)}", remedy, table.source)


def _averaged(labels: dict[str, str], times: Floats, values: Floats) -> Readings:
    seconds, index, repeats = np.unique(np.floor(times).astype(np.int64), return_inverse=True, return_counts=True)
    return Readings(labels, seconds, np.bincount(index, values / repeats[index]))
