"""The one parser of numbers as people write them: with either decimal mark, groups of thousands and units.

`by_decimal_mark` knows the spellings of a number, and `parse_cell` adds units and gaps. The rest settle what `1,234`
means: `parse_number` for a lone value, `parse_numbers` for columns of measurements, `parse_counts` for counts.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints
from perfsift.core.source import shown
from perfsift.tables.names import clean, without_colour
from perfsift.tables.quantities import base_unit, common_units, factor, is_unit, scale, unit_in
from perfsift.tables.table import Column, Table

LARGEST = 1e150  # the square of anything larger overflows
MAX_SAMPLES = 2**53  # beyond this, sums of floats are no longer exact

_LONGEST_NUMBER = 400  # the largest float, written out
_SPACE_BETWEEN_GROUPS = re.compile(r"(?<=\d)[ '_\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_NUMBER = {  # by decimal mark; groups of two are India's
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d+)?|,\d+)(?:[eE][-+]?\d+)?", re.ASCII),
}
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
    by_mark: dict[str, float]  # its number under each decimal mark that it can have; none for a gap
    unit: str = ""
    is_clock: bool = False  # as `1:02.5`, beside which a bare number is seconds

    def value(self, mark: str) -> float:
        """Returns the number under `mark` if it can be read so, and NaN for a gap."""
        return self.by_mark.get(mark, next(iter(self.by_mark.values()), math.nan))


def by_decimal_mark(text: str) -> dict[str, float]:
    """Returns the number under each decimal mark that it can have: `1,234` has two values, and `a` has none."""
    if len(text := text.strip()) > _LONGEST_NUMBER:
        return {}
    text = _SPACE_BETWEEN_GROUPS.sub("", text)
    return {
        mark: float(text.replace("." if mark == "," else ",", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


@lru_cache(1 << 16)
def parse_cell(text: str) -> Cell | None:
    """Returns a cell's number and unit, an empty `Cell` for a gap such as `n/a`, and None for other words."""
    text = unicodedata.normalize("NFKC", clean(text)).replace("\u2212", "-").removeprefix("'")
    if _NO_VALUE.fullmatch(text):
        return Cell({})
    if len(text) > _LONGEST_CELL:
        return None
    if plain := by_decimal_mark(text):
        return Cell(plain)
    if clock := _CLOCK.fullmatch(text):
        seconds = 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        return Cell({".": seconds, ",": seconds}, "s", is_clock=True)
    parts = _WITH_UNIT.fullmatch(text)
    if parts and (is_unit(parts[3]) or (parts[2] and parts[3].isalpha())) and (amount := by_decimal_mark(parts[1])):
        return Cell(amount, parts[3])
    return None


def parse_number(text: str) -> float | None:
    """Returns a lone value, with a time in seconds and a size in bytes. `1,234` is 1234, and `1,5` is 1.5."""
    if not (cell := parse_cell(text)):
        return None
    value = cell.value(".") * factor(cell.unit, base_unit(cell.unit))
    return value if abs(value) <= LARGEST else None


def last_number(line: str) -> float | None:
    """Returns the value that ends a line, such as `total: 12.5 ms`."""
    words = re.split(r"\s+|=|(?<=\D):", without_colour(line).strip())
    if len(words) > 1 and not any(map(str.isdigit, words[-1])):
        return parse_number(" ".join(words[-2:]))
    return parse_number(words[-1])


def first_text(column: Column) -> str:
    """Returns the first cell that is no gap."""
    texts = Column("", column.cells[:100]).texts()
    return next((clean(text) for text in texts if not is_gap(text)), "")


def is_gap(text: str) -> bool:
    """Returns whether a cell is empty, or says that there is no value, as `n/a` does."""
    return not text[:1].isdigit() and (cell := parse_cell(text)) is not None and not cell.by_mark


def holds_numbers(column: Column) -> bool:
    """Returns whether at least half of a sample of its filled cells are numbers. An empty column counts as one."""
    if isinstance(column.cells, np.ndarray):
        return True
    spread = column.cells[:: len(column.cells) // _SAMPLE + 1]
    with suppress(ValueError):
        np.array(spread, float)
        return True
    cells = map(parse_cell, spread if any(spread) else filter(None, column.cells))
    filled = list(islice((cell for cell in cells if cell is None or cell.by_mark), _SAMPLE))
    return 2 * filled.count(None) <= len(filled)


def parse_numbers(table: Table, columns: Sequence[Column], mark: str | None) -> list[tuple[Floats, str]]:
    """Returns each column's values, with NaN for gaps, and the unit that its cells name. `mark` is the decimal mark."""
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
        values, unit = _cell_by_cell(table, column, own) if values is None else (values, "")
        parsed.append((np.where(np.abs(values) < LARGEST, values, np.nan), unit))
    return parsed


def _plain(cells: Sequence[str] | Floats | Ints) -> Floats | None:
    with suppress(ValueError):
        return np.asarray(cells, float)
    with suppress(ValueError):
        return np.array([cell or "nan" for cell in cells], float)
    return None


def _cell_by_cell(table: Table, column: Column, mark: str) -> tuple[Floats, str]:
    texts, codes = column.coded()

    def refuse(code: int, fault: str) -> InputError:
        remedy = f"Correct or empty the cell, or set the column aside with --attribute {shown(column.heading)}."
        remedy = remedy if table.takes_flags else "Correct or empty the cell."
        cause = f"{shown(texts[code])} in the column {shown(column.heading)} {fault}"
        return InputError(cause, remedy, table.place(column.first_row(code)))

    cells = []
    for code, text in enumerate(texts):
        if (cell := parse_cell(text)) is None:
            raise refuse(code, "is not a number")
        cells.append(cell)
    stated = column.unit or unit_in(column.heading)
    if any(cell.unit and scale(cell.unit).kind == scale(stated).kind for cell in cells):
        cells = [cell._replace(unit=cell.unit or stated) if cell.by_mark else cell for cell in cells]
    targets = common_units([cells[code].unit for code in codes.tolist()])
    needs_unit = any(cell.unit and not cell.is_clock for cell in cells)
    values = []
    for code, cell in enumerate(cells):
        if needs_unit and not cell.unit and any(cell.by_mark.values()):
            raise refuse(code, f"has no unit, though others are in {shown(targets[''])}")
        if targets[cell.unit] != targets[""]:
            raise refuse(code, f"cannot be converted to {shown(targets[''])}")
        values.append(cell.value(mark) * factor(cell.unit, targets[""]))
    return np.array(values)[codes], targets[""]


def _decimal_marks(table: Table, columns: Sequence[Column]) -> list[str]:
    """Returns each column's decimal mark. Its own cells decide, then the other columns, then the delimiter."""
    found = [_mark_shown(column) for column in columns]
    shown_marks = {mark for mark, _ in found if mark}
    marks = []
    for column, (mark, ambiguous) in zip(columns, found, strict=True):
        if mark is None and ambiguous is not None:
            mark = next(iter(shown_marks)) if len(shown_marks) == 1 else _usual_mark(table, column, ambiguous)
            shown_marks = shown_marks or {mark}
        marks.append(mark or ".")
    return marks


def _mark_shown(column: Column) -> tuple[str | None, int | None]:
    """Returns the decimal mark that the column's cells show, or else its first row that could have either."""
    if isinstance(column.cells, np.ndarray):
        return None, None
    ambiguous: dict[int, Cell] = {}
    whole: list[Cell] = []
    for row, text in enumerate(column.cells):
        has_mark = "." in text or "," in text
        if (has_mark or len(whole) < _SAMPLE) and (cell := parse_cell(text)) and cell.by_mark:
            if len(cell.by_mark) == 1:
                return next(iter(cell.by_mark)), None
            if cell.by_mark["."] != cell.by_mark[","]:
                ambiguous[row] = cell
            elif cell.by_mark["."]:
                whole.append(cell)
    if not ambiguous:
        return None, None
    row, first = next(iter(ambiguous.items()))
    if alike := [abs(cell.by_mark["."]) for cell in whole if cell.unit == first.unit]:
        # Beside 998, 1.002 is a thousand and two; beside 1, it is not.
        return min(".,", key=lambda mark: abs(math.log(abs(first.by_mark[mark]) / np.median(alike)))), None
    return None, row


def _usual_mark(table: Table, column: Column, row: int) -> str:
    text = str(column.cells[row])
    written = "," if "," in text else "."
    if written == table.usual_mark or (written == "." and table.usual_mark is None):
        return written
    cause = f"the {'comma' if written == ',' else 'point'} in {shown(text)} may mark decimals or thousands"
    remedy = "Write the numbers without separators of thousands, or with more or fewer than three decimals."
    raise InputError(cause, _FLAG if table.takes_flags else remedy, table.place(row))


def column_counts(table: Table, column: Column) -> Floats | Ints:
    """Returns a column's counts, none of which may be missing or negative."""
    if isinstance(column.cells, np.ndarray):
        check_counts(column.cells, table.place)
        return column.cells
    if column.stored_type:
        raise table.wrong_type(column, "numbers")
    texts, codes = column.coded()
    # Commas between cells go with a decimal point; other delimiters are used with either mark.
    usual_mark = "." if table.usual_mark == "." else None
    return parse_counts(texts, lambda code: table.place(column.first_row(code)), usual_mark)[codes]


def parse_counts(texts: Sequence[str], place: Callable[[int], str], usual_mark: str | None = ".") -> Floats:
    """Returns the counts of one file. What `1,234` means is told by the other counts, and then by `usual_mark`."""
    options = [by_decimal_mark(text) for text in texts]
    for index, option in enumerate(options):
        if not option:
            cause = f"{shown(texts[index])} is not a count" if texts[index].strip() else "the count is missing"
            raise InputError(cause, "Write a plain number, such as 42.", place(index))
    marks = {mark for option in options if len(option) == 1 for mark in option}
    ambiguous = [index for index, option in enumerate(options) if len(set(option.values())) > 1]
    mark = "."
    if ambiguous:
        told = marks.pop() if len(marks) == 1 else None if marks else usual_mark or _mark_by_size(texts, ambiguous)
        if told is None:
            either, other = sorted(options[ambiguous[0]].values())
            cause = f"the count {shown(texts[ambiguous[0]])} may mean {either:g} or {other:.0f}"
            raise InputError(cause, "Write the counts without thousands separators or decimals.", place(ambiguous[0]))
        mark = told
    counts = np.array([option[mark] if mark in option else next(iter(option.values())) for option in options])
    check_counts(counts, place)
    return counts


def _mark_by_size(texts: Sequence[str], ambiguous: Sequence[int]) -> str | None:
    """Returns the decimal mark if counts without a mark stop at 999, since the others then group thousands."""
    plain = [float(text) for text in texts if text.strip().isdecimal()]
    used = {"." if "." in texts[index] else "," for index in ambiguous}
    if not plain or len(used) > 1 or max(plain) >= 1000:
        return None
    return "," if used == {"."} else "."


def check_counts(counts: Floats | Ints, place: Callable[[int], str]) -> None:
    wrong = ~((counts >= 0) & (counts < MAX_SAMPLES))
    if wrong.any():
        index = int(wrong.argmax())
        cause = f"{counts[index]:g} cannot be a number of samples"
        remedy = (
            "Give counts of samples"
            if counts[index] > 0
            else "Give a profile with counts from 0 up, not a difference of two"
        )
        raise InputError(cause, f"{remedy}.", place(index))
