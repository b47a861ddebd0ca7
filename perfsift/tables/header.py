"""Finds the delimiter and the header of CSV and its like. Titles and details of the export may stand above it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.core.text import lines_of
from perfsift.tables.headings import role_of
from perfsift.tables.numbers import parse_cell
from perfsift.tables.quantities import is_unit
from perfsift.tables.table import Schema

if TYPE_CHECKING:
    from _csv import Reader

Row = list[str]

DELIMITERS = "\t;|,"  # the comma last, since it also stands in numbers and names
STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")
RULE = re.compile(r"[-:=+ ]*")  # a line that is drawn across a table

_ONE_COLUMN = "\x1f"
_HEAD_LINES, _HEAD_LINES_BY_NAME = 60, 200
_YAML_KEY = re.compile(r"[A-Za-z_-]+: [^,;|\t]*$")
_COMMA_NUMBER = re.compile(r"-?[\d.]+(?:,\d+)?\s*")

csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))  # its default of 128 KiB is too little for a deep stack


class Header(NamedTuple):
    delimiter: str
    cells: Row
    units: Row  # from a row of units below it
    end: int  # the number of lines above the data
    numeric: list[int]  # the columns that hold numbers or dates


def csv_reader(lines: Iterable[str], delimiter: str, quote: str = '"', strict: bool = False) -> "Reader":
    return csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=strict)


def split_line(line: str, delimiter: str) -> Row:
    return next(csv_reader([line], delimiter), []) if delimiter else [line]


def line_with_names(head: Sequence[str], schema: Schema) -> tuple[int, str] | None:
    """Returns the index and delimiter of the line that names most of the required columns.

    Two names will do, so that a message can say which other is missing.
    """
    best, most = None, 1
    for index, line in enumerate(head):
        for delimiter in DELIMITERS:
            names = {cell.strip().casefold() for cell in split_line(line.lstrip("#")[:4096], delimiter)}
            is_folded_stack = delimiter == ";" and re.search(r"\s\d\S*\s*$", line[-80:])  # as `time;count;f 3`
            if (named := len(names.intersection(schema.required))) > most and not is_folded_stack:
                best, most = (index, delimiter), named
    return best


def header_by_names(source: Source, text: str, schema: Schema) -> Header | None:
    head = list(islice(lines_of(text), _HEAD_LINES_BY_NAME))
    if not (found := line_with_names(head, schema)):
        return None
    index, delimiter = found
    rows = [split_line(line[:4096], delimiter) for line in head]
    cells = split_line(head[index].lstrip("#"), delimiter)
    numeric = _numeric_columns(rows[index:], len(cells))
    _refuse_data_above(rows[:index], cells, numeric, source.place(index))
    return Header(delimiter, cells, [""] * len(cells), index + 1, numeric)


def header_by_cells(source: Source, text: str, given_delimiter: str | None, quote: str) -> Header:
    """Returns the row with most words above columns of numbers. A table without one gets `column 1` and so on."""
    head = [line for line in islice(lines_of(text), _HEAD_LINES) if line.strip()]
    delimiter, width = _delimiter_and_width(head, [given_delimiter] if given_delimiter else [*DELIMITERS, " "], quote)
    reader, rows, ends = csv_reader(lines_of(text), delimiter, quote), [], [0]
    with suppress(csv.Error):  # reading the rows meets it again, and names the line
        for row in islice(reader, _HEAD_LINES):
            rows.append(row)
            ends.append(reader.line_num)
    if not (found := _most_worded(rows, width)):
        start = next((index for index, row in enumerate(rows) if len(row) >= width and any(row)), 0)
        cells = ["value"] if width == 1 else [f"column {at + 1}" for at in range(width)]
        return Header(delimiter, cells, [""] * width, ends[start], _numeric_columns(rows, width))
    index, has_units = found
    cells, numeric = rows[index], _numeric_columns(rows, len(rows[index]))
    _refuse_data_above(rows[:index], cells, numeric, source.place(ends[index - 1] + 1))
    stated = [cell.strip("()[] ") for cell in rows[index + 1]] if has_units else []
    units = [unit if is_unit(unit) else "" for unit in stated] + [""] * len(cells)
    return Header(delimiter, cells, units[: len(cells)], ends[index + 1 + has_units], numeric)


def _delimiter_and_width(head: Sequence[str], delimiters: Sequence[str], quote: str) -> tuple[str, int]:
    """Returns the delimiter that splits most lines, and their most common number of cells."""
    text, best, most = "".join(head), (_ONE_COLUMN, 1), len(head) / 3
    if len(head) > 1 and "," not in head[0] and all(map(_COMMA_NUMBER.fullmatch, head[1:])):
        return best  # one column, perhaps with decimal commas
    if 1 < len(head) == len({line.partition(":")[0] for line in head}) and all(map(_YAML_KEY.match, head)):
        return best  # settings, whose numbers are no runs
    for delimiter in filter(text.__contains__, delimiters):
        with suppress(csv.Error, ValueError):
            widths = Counter(map(len, csv_reader(map(str.strip, head) if delimiter == " " else head, delimiter, quote)))
            lines = widths.total() - widths.pop(1, 0)
            if delimiter == " " and (len(widths) > 1 or lines < len(head) or any(map(parse_cell, head))):
                continue  # words, or numbers with their units
            if widths and lines > most:
                best, most = (delimiter, widths.most_common(1)[0][0]), lines
    return best


def _numeric_columns(head: Sequence[Row], width: int) -> list[int]:
    body = [row for row in head if len(row) == width and any(row)]
    body = body[len(body) // 2 :][-9:]
    return [at for at in range(width) if 3 * sum(bool(STARTS_AS_NUMBER.match(row[at])) for row in body) > len(body)]


def _refuse_data_above(above: Sequence[Row], header: Row, numeric: Sequence[int], place: str) -> None:
    """The row just above the header is no title if it has numbers where the data have them."""
    if not above or len(row := above[-1]) != len(header) or row[0].startswith("#"):
        return
    if len(numeric) < 2 and not any(other[:1] == header[:1] for other in above[:-1]):  # such as `Runs,6`
        return
    if numeric and all(STARTS_AS_NUMBER.match(row[column]) for column in numeric):
        remedy = "Move the header to the top, and give the rows its columns; or leave an empty line below a title."
        raise InputError("this row of data stands above the header", remedy, place)


def _most_worded(head: Sequence[Row], width: int) -> tuple[int, bool] | None:
    """Returns the index of the header, and whether a row of units follows it. Known headings count double."""
    numeric = _numeric_columns(head, width)
    ranks, data_rows = {}, 0
    for index, row in enumerate(head):
        if len(row) >= width and any(_is_word(row[at]) for at in numeric or range(width)):
            data_rows = 0
            named = sum(1 + bool(role_of(cell)) for cell in row if _is_word(cell))
            ranks[index] = named, sum(cell.isalpha() for cell in row), index
        elif len(row) >= width and any(row) and (data_rows := data_rows + 1) == 3:
            break
    unit_rows = {index for index in ranks if index - 1 in ranks and _are_units(head[index], head[index - 1])}
    if not (candidates := ranks.keys() - unit_rows):
        return None
    index = head.index(head[max(candidates, key=ranks.__getitem__)])
    return index, index + 1 in unit_rows


def _is_word(cell: str) -> bool:
    if STARTS_AS_NUMBER.match(cell) or RULE.fullmatch(cell):
        return False
    is_gap = cell.casefold() in ("nan", "na", "null", "none", "inf", "failed", "timeout")
    return not is_gap and (cell.isalpha() or parse_cell(cell) is None)


def _are_units(row: Row, header: Row) -> bool:
    if any(role_of(heading) == "unit" and is_unit(cell.strip()) for heading, cell in zip(header, row, strict=False)):
        return False  # a benchmark without a value
    filled = [cell.strip() for cell in row if cell.strip("- ")]
    units = [cell for cell in filled if is_unit(cell) or cell[:1] + cell[-1:] in ("()", "[]")]
    return 2 * len(units) >= len(filled) and not any(map(STARTS_AS_NUMBER.match, filled))
