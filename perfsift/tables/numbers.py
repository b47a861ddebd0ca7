"""Measured values as people write them: with either decimal mark, with groups of thousands, with their units."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.core.source import shown
from perfsift.tables.counts import readings
from perfsift.tables.names import clean
from perfsift.tables.quantities import common_units, factor, is_unit, scale, unit_in
from perfsift.tables.table import Column, Table

LARGEST = 1e150  # the square of anything larger overflows

_LONGEST_CELL = 80
_SAMPLE = 50
_NO_VALUE = re.compile(
    r"|[-\u2013\u2014?.]+|n/?a|nan|nat|<na>|null|none|nil|\\n|[-+]?(?:inf|infinity|∞)|#[a-z/0]+[!?]?"
    r"|error|fail(?:ed|ure)?|skip(?:ped)?|time ?out|timed out|missing|crash(?:ed)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"(.*\d\.?)( ?)([^\d\s.,][^\d]*)")
_CLOCK = re.compile(r"(?:(\d+)(?::|h ?))?(\d+)(?::|m ?)(\d\d?(?:[.,]\d+)?)s?", re.ASCII)
_FLAG = "--decimal point or --decimal comma settles it."


class Cell(NamedTuple):
    readings: dict[str, float]  # by decimal mark
    unit: str = ""


@lru_cache(1 << 16)
def parse_cell(text: str) -> Cell | None:
    """None for words, and no readings for a cell that says that there is no value."""
    text = unicodedata.normalize("NFKC", clean(text)).replace("\u2212", "-").removeprefix("'")
    if _NO_VALUE.fullmatch(text):
        return Cell({})
    if len(text) > _LONGEST_CELL:
        return None
    if plain := readings(text):
        return Cell(plain)
    if clock := _CLOCK.fullmatch(text):
        seconds = 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        return Cell({".": seconds, ",": seconds}, "s")
    parts = _WITH_UNIT.fullmatch(text)
    if parts and (is_unit(parts[3]) or (parts[2] and parts[3].isalpha())) and (amount := readings(parts[1])):
        return Cell(amount, parts[3])
    return None


def holds_numbers(column: Column) -> bool:
    """Whether at least half of its values are numbers. So it is with an empty column, too."""
    if isinstance(column.cells, np.ndarray):
        return True
    spread = column.cells[:: len(column.cells) // _SAMPLE + 1]
    with suppress(ValueError):
        np.array(spread, float)
        return True
    cells = map(parse_cell, spread if any(spread) else filter(None, column.cells))
    said = list(islice((cell for cell in cells if cell is None or cell.readings), _SAMPLE))
    return 2 * said.count(None) <= len(said)


def parse_numbers(table: Table, columns: Sequence[Column], mark: str | None) -> list[tuple[Floats, str]]:
    """Each column's values, and the unit that its cells name."""
    plain = [_plain(column.cells) for column in columns]
    if mark is None and (table.usual_mark == "," or any(values is None for values in plain)):
        marks = _decimal_marks(table, columns)
    else:
        marks = [mark or "."] * len(columns)
    parsed = []
    for column, values, own in zip(columns, plain, marks, strict=True):
        if own == "," and not isinstance(column.cells, np.ndarray):
            has_points = "." in "".join(column.cells)
            values = None if has_points else _plain([cell.replace(",", ".") for cell in column.cells])
        values, unit = _spelled_out(table, column, own) if values is None else (values, "")
        parsed.append((np.where(np.abs(values) < LARGEST, values, np.nan), unit))
    return parsed


def _plain(cells: Sequence[str] | Floats) -> Floats | None:
    with suppress(ValueError):
        return np.asarray(cells, float)
    with suppress(ValueError):
        return np.array([cell or "nan" for cell in cells], float)
    return None


def _spelled_out(table: Table, column: Column, mark: str) -> tuple[Floats, str]:
    texts, codes = column.coded()

    def refuse(code: int, fault: str) -> InputError:
        remedy = f"Correct or empty the cell, or set the column aside with --attribute {shown(column.heading)}."
        remedy = remedy if table.takes_flags else "Correct or empty the cell."
        cause = f"{shown(texts[code])} in the column {shown(column.heading)} {fault}"
        return InputError(cause, remedy, table.place(int(np.argmax(codes == code))))

    cells = []
    for code, text in enumerate(texts):
        if (cell := parse_cell(text)) is None:
            raise refuse(code, "is not a number")
        cells.append(cell)
    stated = column.unit or unit_in(column.heading)
    if any(cell.unit and scale(cell.unit).kind == scale(stated).kind for cell in cells):
        cells = [cell._replace(unit=cell.unit or stated) if cell.readings else cell for cell in cells]
    targets = common_units([cells[code].unit for code in codes.tolist()])
    # Below a minute, a clock's time is a bare number of seconds.
    needs_unit = any(cell.unit and not _CLOCK.fullmatch(clean(text)) for cell, text in zip(cells, texts, strict=True))
    values = []
    for code, (options, unit) in enumerate(cells):
        if needs_unit and not unit and any(options.values()):
            raise refuse(code, f"has no unit, though others are in {shown(targets[''])}")
        if targets[unit] != targets[""]:
            raise refuse(code, f"cannot be converted to {shown(targets[''])}")
        values.append(options.get(mark, next(iter(options.values()), math.nan)) * factor(unit, targets[""]))
    return np.array(values)[codes], targets[""]


def _decimal_marks(table: Table, columns: Sequence[Column]) -> list[str]:
    """A column's own cells decide, then the other columns, then the habits of the format."""
    found = [_evidence(column) for column in columns]
    shown_marks = {mark for mark, _ in found if mark}
    marks = []
    for column, (mark, doubtful) in zip(columns, found, strict=True):
        if mark is None and doubtful is not None:
            mark = next(iter(shown_marks)) if len(shown_marks) == 1 else _by_habit(table, column, doubtful)
            shown_marks = shown_marks or {mark}
        marks.append(mark or ".")
    return marks


def _evidence(column: Column) -> tuple[str | None, int | None]:
    """The mark that the column shows, and else its first row that has two readings."""
    if isinstance(column.cells, np.ndarray):
        return None, None
    doubtful: dict[int, Cell] = {}
    whole: list[Cell] = []
    for row, text in enumerate(column.cells):
        has_mark = "." in text or "," in text
        if (has_mark or len(whole) < _SAMPLE) and (cell := parse_cell(text)) and cell.readings:
            if len(cell.readings) == 1:
                return next(iter(cell.readings)), None
            if cell.readings["."] != cell.readings[","]:
                doubtful[row] = cell
            elif cell.readings["."]:
                whole.append(cell)
    if not doubtful:
        return None, None
    row, first = next(iter(doubtful.items()))
    if alike := [abs(cell.readings["."]) for cell in whole if cell.unit == first.unit]:
        # Beside 998, 1.002 is a thousand and two; beside 1, it is not.
        return min(".,", key=lambda mark: abs(math.log(abs(first.readings[mark]) / np.median(alike)))), None
    return None, row


def _by_habit(table: Table, column: Column, row: int) -> str:
    text = str(column.cells[row])
    written = "," if "," in text else "."
    if written == table.usual_mark or (written == "." and table.usual_mark is None):
        return written
    cause = f"the {'comma' if written == ',' else 'point'} in {shown(text)} may mark decimals or thousands"
    remedy = "Write the numbers without separators of thousands, or with more or fewer than three decimals."
    raise InputError(cause, _FLAG if table.takes_flags else remedy, table.place(row))
