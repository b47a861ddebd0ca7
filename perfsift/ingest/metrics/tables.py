"""Tables of metrics: a column of times, and one for each metric."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.core.readings import Readings, joined
from perfsift.core.source import Source, shown
from perfsift.tables import reading
from perfsift.tables.numbers import holds_numbers, parse_numbers
from perfsift.tables.quantities import convert, unit_in
from perfsift.tables.table import Column, Table, group_codes, rows_by_code
from perfsift.tables.times import column_times, time_column

_WRITING = 60  # seconds after a file's last change


def read_table(path: Path, heading: str, series_by: Sequence[str], unit: str = "") -> list[Readings]:
    """An empty cell is a gap. Rows of one series and second, such as those of several hosts, are averaged.

    Cells that name their unit are converted to `unit`. A file that was just rotated has no series.
    """
    source = _finished(Source.read(path))
    if not source.data.strip() or not len(table := reading.read_table(source)):
        return []
    column, labels = _column(table, heading), {key: _column(table, key) for key in series_by}
    if not (dates := time_column([other for other in table.columns if other is not column])):
        raise InputError("it has no column of times", "Add one named `time`, with ISO 8601 times.", str(path))
    names = table.get("metric")
    if names and names not in labels.values() and not holds_numbers(names) and len(names.coded()[0]) > 1:
        remedy = f"Add {shown(names.heading)} to `series_by`, or give each metric a column."
        raise InputError("its rows are of several metrics, which cannot be averaged", remedy, str(path))
    column = replace(column, unit=column.unit or unit_in(column.heading) or unit)  # that of cells which name none
    times, [(values, of_cells)] = column_times(table, dates), parse_numbers(table, [column], None)
    if not math.isnan(by := convert(of_cells, unit)):
        values = values * by
    rows = np.flatnonzero(np.isfinite(values))
    if (undated := np.isnan(times[rows])).any():
        raise InputError("the time is missing", "Fill it in, or remove the row.", table.place(rows[undated.argmax()]))
    groups = [rows[group] for group in rows_by_code(group_codes(list(labels.values()), len(table))[rows])]
    return joined(
        _averaged({key: label.text(group[0]) for key, label in labels.items()}, times[group], values[group])
        for group in groups
    )


def _finished(source: Source) -> Source:
    """Returns the file without a last row that may be half written, since half a number is a number too."""
    whole, ending, last = source.data.rpartition(b"\n")
    is_open = re.fullmatch(rb"[ -z|]+", last) and b"]" not in last and time.time() - source.modified < _WRITING
    return replace(source, data=whole + ending) if is_open and ending and not whole.startswith(b"PAR1") else source


def _column(table: Table, heading: str) -> Column:
    if table.get(f"{heading} #2"):
        raise InputError(f"two columns are named {shown(heading)}", "Rename one of the two.", table.source)
    return table[heading]


def _averaged(labels: dict[str, str], times: Floats, values: Floats) -> Readings:
    seconds, index, repeats = np.unique(np.floor(times).astype(np.int64), return_inverse=True, return_counts=True)
    return Readings(labels, seconds, np.bincount(index, values / repeats[index]))
