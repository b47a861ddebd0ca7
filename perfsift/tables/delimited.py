"""Tables in CSV, TSV and their like, also as spreadsheets save them."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.tables.figures import figure
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean
from perfsift.tables.numbers import parse_cell
from perfsift.tables.quantities import is_unit
from perfsift.tables.size import check_cells
from perfsift.tables.table import Column, Table, distinct

if TYPE_CHECKING:
    from _csv import Reader

Row = list[str]

_USUAL_MARKS = {"\t": None, ";": ",", "|": None, ",": ".", " ": None}  # by delimiter, the likeliest first
_ONE_COLUMN = "\x1f"
_HEAD_LINES, _MOST_WARNINGS = 60, 10
_SUMS = re.compile(r"(?:grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|geomean|median|min|max", re.IGNORECASE)
_SUMMARIES: dict[str, Callable[[list[float]], Any]] = {
    **dict.fromkeys(("average", "avg", "mean"), np.mean),
    "geomean": lambda values: np.exp(np.log(values).mean()),
    "median": np.median,
    "min": min,
    "max": max,
}
_CONFLICT_MARKERS = ("<<<<<<< ", "<<<<<<<\n", ">>>>>>> ", ">>>>>>>\n")
_KEY = re.compile(r"[A-Za-z_-]+: [^,;|\t]*$")
_RULE = re.compile(r"[-:=+ ]*")
_FIGURE = re.compile(r"[-+]?[.,]?\d")
_COMMA_NUMBER = re.compile(r"-?[\d.]+(?:,\d+)?\s*")

log = logging.getLogger(__name__)


class _Layout(NamedTuple):
    delimiter: str
    width: int


def read_delimited(source: Source, lines: Sequence[str], given: str | None = None, quote: str = '"') -> Table:
    """The delimiter is told from the lines, unless it is `given`."""
    refuse_conflict(source, lines)
    head = [line for line in lines[:_HEAD_LINES] if line.strip()]
    delimiter, width = _layout(head, [given] if given else list(_USUAL_MARKS), quote)
    rows = _rows(source, lines, delimiter, quote)

    def place(index: int) -> str:
        reader = _reader(lines, delimiter, quote)
        return source.place(max((reader.line_num for _ in islice(reader, index)), default=0) + 1)

    header, units, start = _header(rows[:_HEAD_LINES], width)
    width = len(header)
    check_cells(width * (len(rows) - start), source.name)
    kept = [
        index
        for index, row in enumerate(rows[start:], start)
        if (len(row) == width and row[0][:1].isalnum() and row[0] != header[0]) or _holds_data(row, header)
    ]
    figures = _figures(rows[:_HEAD_LINES], width)
    if (above := _data_above(rows[:start], header, figures)) is not None:
        remedy = "Move the header to the top, and give the rows its columns; or leave an empty line below a title."
        raise InputError("this row of data stands above the header", remedy, place(above))
    least = words = 0
    for index in kept:
        if len(row := rows[index]) == width:
            least = width
            continue
        if any(map(str.strip, row[width:])):
            remedy = f"Put double quotes around each cell that holds a {delimiter!r}."
            raise InputError(f"this row has {len(row)} cells, and the header {width}", remedy, place(index))
        # Old rows may lack a column that was added later. In a later row, any cell may be the missing one.
        if len(row) < least and len(row) <= max(figures, default=-1) and not _SUMS.fullmatch(row[0].strip(" :")):
            if len(row) > 1 or _FIGURE.match(row[0]):
                remedy = "Complete it, with an empty cell for each missing value, or remove it."
                raise InputError(f"this row has {len(row)} of the header's {width} cells", remedy, place(index))
            if (words := words + 1) <= _MOST_WARNINGS:
                log.warning("%s: %s has no values", place(index), shown(row[0]))
        least = max(least, min(len(row), width))
        rows[index] = (row + [""] * width)[:width]
    while len(kept) > 1 and _is_sum(rows[kept[-1]], (rows[index] for index in kept[:-1]), header):
        kept.pop()
    headings = distinct([clean(cell).removeprefix("# ") for cell in header])
    data = [rows[index] for index in kept]
    cells: Iterable[Sequence[str]] = zip(*data, strict=True) if width > 20 and data else _by_column(data, width)
    columns = [one for one in map(Column, headings, cells, units) if one.heading or any(map(str.strip, one.cells))]
    return Table(source.name, columns, lambda row: place(kept[row]), _USUAL_MARKS.get(delimiter, ","))


def refuse_conflict(source: Source, lines: Sequence[str]) -> None:
    """Both sides of an unfinished merge would pass for runs."""
    for number, line in enumerate(lines, 1):
        if line.startswith(_CONFLICT_MARKERS):
            remedy = "Resolve the conflict, and remove its markers."
            raise InputError(f"{shown(line.strip())} marks a merge conflict", remedy, source.place(number))


def _by_column(rows: Sequence[Row], width: int) -> Iterator[Sequence[str]]:
    """Much faster than `zip` where the rows are many."""
    return ([row[column] for row in rows] for column in range(width))


def _reader(lines: Iterable[str], delimiter: str, quote: str, strict: bool = False) -> "Reader":
    return csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=strict)


def _rows(source: Source, lines: Sequence[str], delimiter: str, quote: str) -> list[Row]:
    reader = _reader(lines, delimiter, quote)
    try:
        rows = list(reader)
    except csv.Error as error:
        cause = f"this is not valid CSV ({error})"
        raise InputError(cause, "Check the quotes.", source.place(reader.line_num)) from error
    if rows and rows[-1] and rows[-1][-1].count("\n") > 1 and not lines[-1].rstrip().endswith(quote):
        line = len(lines) - rows[-1][-1].rstrip("\n").count("\n")
        raise InputError("a quote opens here and never closes", "Close or remove it.", source.place(line))
    if len(rows) < len(lines):  # a stray quote may have swallowed the rows up to the next one
        reader, line = _reader(lines, delimiter, quote, strict=True), 0
        try:
            for _ in reader:
                line = reader.line_num
        except csv.Error:
            if reader.line_num > line + 1:
                cause = "a quote opens here and does not close its cell"
                raise InputError(cause, "Close or remove it.", source.place(line + 1)) from None
    return rows


def _layout(head: Sequence[str], delimiters: Sequence[str], quote: str) -> _Layout:
    """The delimiter under which most lines have one width."""
    text, best, most = "".join(head), _Layout(_ONE_COLUMN, 1), len(head) / 3
    if len(head) > 1 and "," not in head[0] and all(map(_COMMA_NUMBER.fullmatch, head[1:])):
        return best  # one column, perhaps with decimal commas
    if len(head) > 1 and all(map(_KEY.match, head)) and len({line.partition(":")[0] for line in head}) == len(head):
        return best  # settings in YAML, whose numbers are no runs
    for delimiter in delimiters:
        if delimiter in text:
            with suppress(csv.Error, ValueError):
                widths = Counter(
                    map(len, _reader(map(str.strip, head) if delimiter == " " else head, delimiter, quote))
                )
                lines = widths.total() - widths.pop(1, 0)
                if delimiter == " " and (len(widths) > 1 or lines < len(head) or any(map(parse_cell, head))):
                    continue  # words, or numbers with their units
                if widths and lines > most:
                    best, most = _Layout(delimiter, widths.most_common(1)[0][0]), lines
    return best


def _figures(head: Sequence[Row], width: int) -> list[int]:
    """The columns that hold numbers or dates."""
    body = [row for row in head if len(row) == width and any(row)]
    body = body[len(body) // 2 :][-9:]
    return [at for at in range(width) if 3 * sum(bool(_FIGURE.match(row[at])) for row in body) > len(body)]


def _data_above(rows: Sequence[Row], header: Row, figures: Sequence[int]) -> int | None:
    """The row just above the header, if it is like those below and so is no title."""
    at = rows.index(header) - 1 if header in rows else -1
    if at < 0 or len(row := rows[at]) != len(header):
        return None
    if len(figures) < 2 and not any(other[:1] == header[:1] for other in rows[:at]):  # such as `Runs,6`
        return None
    return (
        at if figures and all(_FIGURE.match(row[column]) for column in figures) and not row[0].startswith("#") else None
    )


def _header(head: Sequence[Row], width: int) -> tuple[Row, Row, int]:
    """The headings, their units and where the data start. Titles and details of the export may stand above."""
    figures = _figures(head, width)
    ranks, data_rows = {}, 0
    for index, row in enumerate(head):
        if any(_is_word(row[at]) for at in figures or range(width) if at < len(row)) and len(row) >= width:
            data_rows = 0
            named = sum(1 + bool(role_of(cell)) for cell in row if _is_word(cell))
            ranks[index] = named, sum(cell.isalpha() for cell in row), index
        elif len(row) >= width and any(row) and (data_rows := data_rows + 1) == 3:
            break
    unit_rows = {index for index in ranks if index - 1 in ranks and _are_units(head[index], head[index - 1])}
    if not (candidates := ranks.keys() - unit_rows):
        start = next((index for index, row in enumerate(head) if len(row) >= width and any(row)), 0)
        return ["value"] if width == 1 else [f"column {at + 1}" for at in range(width)], [""] * width, start
    index = head.index(head[max(candidates, key=ranks.__getitem__)])
    header, units = head[index], head[index + 1] if index + 1 in unit_rows else []
    known = [unit if is_unit(unit := cell.strip("()[] ")) else "" for cell in units] + [""] * len(header)
    return header, known[: len(header)], index + 1 + bool(units)


def _is_word(cell: str) -> bool:
    return not _FIGURE.match(cell) and (cell.isalpha() or parse_cell(cell) is None) and not _is_gap(cell)


def _is_gap(cell: str) -> bool:
    return cell.casefold() in ("nan", "na", "null", "none", "inf", "failed", "timeout") or bool(_RULE.fullmatch(cell))


def _are_units(row: Row, header: Row) -> bool:
    if any(role_of(heading) == "unit" and is_unit(cell.strip()) for heading, cell in zip(header, row, strict=False)):
        return False  # a benchmark without a value
    said = [cell.strip() for cell in row if cell.strip("- ")]
    units = [cell for cell in said if is_unit(cell) or cell[0] + cell[-1] in ("()", "[]")]
    return 2 * len(units) >= len(said) and not any(map(_FIGURE.match, said))


def _holds_data(row: Row, header: Row) -> bool:
    if len(header) == 1 and row == [""]:  # how a lone empty cell is written
        return True
    if all(map(_RULE.fullmatch, row)):
        return len(header) == 1 and "".join(row).strip() == "-"
    is_comment = row[0].startswith("#") and (len(row) != len(header) or row[0][1:2] in " #")
    return not is_comment and row != header  # joined files repeat their header


def _is_sum(row: Row, others: Iterable[Row], header: Row) -> bool:
    """A last row of totals, as against one of a benchmark that is called `total`."""
    at, word = next(
        ((at, cell.strip(" :")) for at, cell in enumerate(row) if _SUMS.fullmatch(cell.strip(" :"))), (0, "")
    )
    if not word:
        return False
    rows = list(others)
    above = [other[at] for other in rows]
    if role_of(header[at]) == "name" and not any(map(partial(_sums_up, row, rows, word), range(len(row)))):
        return False
    return word not in above and (bool(_FIGURE.match(above[0])) or not all(row) or len(set(above)) > 10)


def _sums_up(row: Row, rows: Sequence[Row], word: str, at: int) -> bool:
    """Whether the row's cell is what its word says of those above, as far as rounding allows."""
    own, values = figure(row[at]), [value for other in rows if (value := figure(other[at])) is not None]
    if own is None or not values:
        return False
    with np.errstate(all="ignore"):
        expected = _SUMMARIES.get(word.casefold(), np.sum)(values)
    return bool(abs(expected - own) <= 0.005 * abs(own))
