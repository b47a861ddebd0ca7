"""Tables in CSV, TSV and their like, also as spreadsheets save them.

The `csv` module splits the rows. pyarrow's reader can only skip or refuse a row of another width, and such a row may
be a comment, a total or an old row that lacks a new column.
"""

import csv
import logging
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count, islice
from operator import getitem, itemgetter
from typing import Any

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.core.text import lines_of
from perfsift.tables.header import RULE, STARTS_AS_NUMBER, Header, Row, csv_reader, header_by_cells, header_by_names
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean
from perfsift.tables.numbers import parse_number
from perfsift.tables.table import Coded, Column, Schema, Table, check_cells, distinct

_USUAL_MARKS = {"\t": None, ";": ",", "|": None, ",": ".", " ": None}  # by delimiter
_MOST_WARNINGS = 10
_SUM = re.compile(r"(?:grand |sub)?totals?|sum|summe|gesamt", re.IGNORECASE)
_AGGREGATES: dict[str, Callable[[list[float]], Any]] = {
    **dict.fromkeys(("average", "avg", "mean"), np.mean),
    "geomean": lambda values: np.exp(np.log(values).mean()),
    "median": np.median,
    "min": min,
    "max": max,
}
_CONFLICT = re.compile(r"\n(?:<{7}|>{7})(?: .*|(?=\n))")

log = logging.getLogger(__name__)


def read_delimited(
    source: Source, text: str, schema: Schema | None = None, delimiter: str | None = None, quote: str = '"'
) -> Table:
    """Returns the table in `text`. The delimiter is told from its first lines, unless it is given."""
    refuse_conflict(source, text)
    header = (schema and header_by_names(source, text, schema)) or header_by_cells(source, text, delimiter, quote)
    lines = array("q")
    rows = _data_rows(source, text, header, schema, quote, lines)
    if schema:
        positions = schema.positions(header.cells, source.place(max(header.end, 1)))
        coded = _coded_columns(map(itemgetter(*positions.values()), rows), len(positions))
        columns = list(map(Column, positions, coded))
    else:
        check_cells(len(header.cells) * (text.count("\n") - header.end), source.name)
        in_rows, width = list(chain.from_iterable(rows)), len(header.cells)
        cells = [in_rows[at::width] for at in range(width)]
        while len(cells[0]) > 1 and _ends_in_total(cells, header.cells):
            for column in cells:
                column.pop()
        headings = distinct([clean(cell).removeprefix("# ") for cell in header.cells])
        columns = list(map(Column, headings, cells, header.units))
        columns = [column for column in columns if column.heading or any(map(str.strip, column.texts()))]
    table = Table(source.name, columns, lambda row: source.place(lines[row]), _USUAL_MARKS.get(header.delimiter, ","))
    if schema:
        schema.check_filled(table)
    return table


def refuse_conflict(source: Source, text: str) -> None:
    """Both sides of an unfinished merge would pass for data."""
    first = _CONFLICT.match(f"\n{text[:200]}")
    if found := first or _CONFLICT.search(text):
        place = source.place(1 if first else text.count("\n", 0, found.end()) + 1)
        remedy = "Resolve the conflict, and remove its markers."
        raise InputError(f"{shown(found[0].strip())} marks a merge conflict", remedy, place)


def _coded_columns(rows: Iterator[Sequence[str]], width: int) -> list[Coded]:
    """Holds each distinct text once, since a long table repeats its stacks or names in row after row."""
    codes_by_text = [defaultdict[str, int](count().__next__) for _ in range(width)]
    codes = np.fromiter(chain.from_iterable(map(getitem, codes_by_text, row) for row in rows), np.int32)
    return [Coded(list(texts), codes[at::width].copy()) for at, texts in enumerate(codes_by_text)]


def _data_rows(
    source: Source, text: str, header: Header, schema: Schema | None, quote: str, lines: "array[int]"
) -> Iterator[Row]:
    """Yields the rows that hold data, each as wide as the header, and appends the first line of each to `lines`."""
    reader = csv_reader(islice(lines_of(text), header.end, None), header.delimiter, quote, strict=bool(schema))
    start, width, first_heading = header.end, len(header.cells), header.cells[0]
    end, widest, warnings, are_quotes_checked = start, 0, 0, bool(schema)
    try:
        for row in reader:
            line, end = end + 1, start + reader.line_num
            if end > line and not are_quotes_checked:
                _check_quotes(source, text, header, quote)
                are_quotes_checked = True
            if len(row) == width and "" not in row and row[0][0].isalnum() and row[0] != first_heading:
                widest = width
            elif not _holds_data(row, header.cells) or (schema and _is_sum_row(row, header, schema)):
                continue
            else:
                # Old rows may lack a column that was added later. In a later row, any cell may be the missing one.
                if not schema and len(row) < widest and len(row) <= max(header.numeric, default=-1):
                    warnings += _check_short_row(row, width, source.place(line), warnings < _MOST_WARNINGS)
                widest = max(widest, min(len(row), width))
                row = _fitted(row, header, schema, source.place(line))
            lines.append(line)
            yield row
    except csv.Error as error:
        raise InputError(f"this is not valid CSV ({error})", "Check the quotes.", source.place(end + 1)) from error


def _check_quotes(source: Source, text: str, header: Header, quote: str) -> None:
    """A cell of several lines must be quoted properly, or a stray quote has swallowed the rows up to the next one."""
    reader = csv_reader(islice(lines_of(text), header.end, None), header.delimiter, quote, strict=True)
    while True:
        end = reader.line_num
        try:
            if next(reader, None) is None:
                return
        except csv.Error:
            if reader.line_num > end + 1:
                cause = "a quote opens here and does not close its cell"
                raise InputError(cause, "Close or remove it.", source.place(header.end + end + 1)) from None


def _check_short_row(row: Row, width: int, place: str, warns: bool) -> bool:
    """Refuses a row that has lost cells. Returns True for a lone word, which is a name without values."""
    if _is_total(row[0]):
        return False
    if len(row) > 1 or STARTS_AS_NUMBER.match(row[0]):
        remedy = "Complete it, with an empty cell for each missing value, or remove it."
        raise InputError(f"this row has {len(row)} of the header's {width} cells", remedy, place)
    if warns:
        log.warning("%s: %s has no values", place, shown(row[0]))
    return True


def _fitted(row: Row, header: Header, schema: Schema | None, place: str) -> Row:
    """Returns the row with as many cells as the header. Only empty cells are added or dropped."""
    width = len(header.cells)
    if schema and schema.with_semicolons and header.delimiter == ";" and len(row) > width and row[-1].strip():
        first = [cell.strip().casefold() for cell in header.cells].index(schema.with_semicolons)
        parts = slice(first, first + len(row) - width + 1)
        row[parts] = [";".join(row[parts])]
    if any(map(str.strip, row[width:])):
        remedy = f"Put double quotes around each cell that holds a {header.delimiter!r}."
        raise InputError(f"this row has {len(row)} cells, and the header {width}", remedy, place)
    return (row + [""] * width)[:width]


def _holds_data(row: Row, header: Row) -> bool:
    if len(header) == 1 and row == [""]:  # how a lone empty cell is written
        return True
    if all(RULE.fullmatch(cell.strip()) for cell in row):
        return len(header) == 1 and "".join(row).strip() == "-"
    is_comment = row[0].startswith("#") and (len(row) != len(header) or row[0][1:2] in " #")
    return not is_comment and row != header  # joined files repeat their header


def _is_total(cell: str) -> bool:
    return bool(_SUM.fullmatch(word := cell.strip(" :"))) or word.casefold() in _AGGREGATES


def _is_sum_row(row: Row, header: Header, schema: Schema) -> bool:
    """Returns whether it starts with a word such as `Total`, and lacks a cell that a row of data must have."""
    if not _SUM.fullmatch(row[0].strip(" :")):
        return False
    filled = {heading.strip().casefold() for heading, cell in zip(header.cells, row, strict=False) if cell.strip()}
    return not filled.issuperset(schema.required)


def _ends_in_total(columns: Sequence[list[str]], header: Row) -> bool:
    """Returns whether the last row holds totals or averages, as against a benchmark that is called `total`."""
    last = [column[-1] for column in columns]
    if (at := next((at for at, cell in enumerate(last) if _is_total(cell)), None)) is None:
        return False
    word, above = last[at].strip(" :"), columns[at][:-1]
    if role_of(header[at]) == "name" and not any(_ends_in_aggregate(column, word) for column in columns):
        return False
    return word not in above and (bool(STARTS_AS_NUMBER.match(above[0])) or not all(last) or len(set(above)) > 10)


def _ends_in_aggregate(cells: Sequence[str], word: str) -> bool:
    """Returns whether the last cell is the sum, mean or such of the others, as far as rounding allows."""
    *above, last = map(parse_number, cells)
    if last is None or not (values := [value for value in above if value is not None]):
        return False
    with np.errstate(all="ignore"):
        expected = _AGGREGATES.get(word.casefold(), np.sum)(values)
    return bool(abs(expected - last) <= 0.005 * abs(last))
