"""A table as it was written, before any cell is parsed."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import Floats, Ints
from perfsift.core.source import shown
from perfsift.tables.names import clean

MAX_CELLS = 50_000_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Coded(Sequence[str]):
    """Dictionary-encoded cells: each distinct text once, and each row's index into them."""

    texts: list[str]
    codes: Ints

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[str]:
        return map(self.texts.__getitem__, self.codes.tolist())

    def __getitem__(self, rows: Any) -> Any:
        return list(Coded(self.texts, self.codes[rows])) if isinstance(rows, slice) else self.texts[self.codes[rows]]


@dataclass(frozen=True, eq=False)
class Timestamps(Sequence[str]):
    """Cells that the format stores as times. They are written out in ISO 8601 only where their text is asked for."""

    seconds: Floats  # since the epoch; NaN for an empty cell
    precision: Literal["D", "us"]

    def __len__(self) -> int:
        return len(self.seconds)

    def __iter__(self) -> Iterator[str]:
        yield from self[:]

    def __getitem__(self, rows: Any) -> Any:
        times = np.rint(self.seconds[rows] * 1e6).astype("datetime64[us]")
        return np.where(np.isnat(times), "", np.datetime_as_string(times, self.precision)).tolist()


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    cells: Sequence[str] | Floats | Ints  # an array where the format stores numbers
    unit: str = ""
    trials: Mapping[int, Floats] = field(default_factory=dict)  # by row, where a cell was a list
    stored_type: str = ""  # Parquet's, unless that is text

    def texts(self) -> Sequence[str]:
        return list(map(_spelled, self.cells.tolist())) if isinstance(self.cells, np.ndarray) else self.cells

    def text(self, row: int) -> str:
        cell = self.cells[row]
        return clean(cell) if isinstance(cell, str) else _spelled(cell.item())

    def coded(self) -> tuple[list[str], Ints]:
        """Returns the distinct texts, and each row's index into them."""
        return self._coded.texts, self._coded.codes

    def first_row(self, code: int) -> int:
        """Returns the first row that has this one of the distinct texts."""
        return int(np.argmax(self._coded.codes == code))

    @cached_property
    def _coded(self) -> Coded:
        if isinstance(self.cells, Coded):
            return self.cells
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind == "i":
            numbers, index = np.unique(self.cells, return_inverse=True)
            return Coded(list(map(str, numbers.tolist())), index)
        texts = self.texts()
        codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        return Coded(list(codes), np.fromiter(map(codes.__getitem__, texts), np.int64, len(texts)))


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: Sequence[Column]
    place: Callable[[int], str]  # of a row, for messages
    usual_mark: str | None = "."  # the decimal mark that goes with the format
    takes_flags: bool = False  # whether messages may suggest flags such as --decimal

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def __getitem__(self, heading: str) -> Column:
        if column := self.get(heading):
            return column
        headings = ", ".join(shown(column.heading) for column in self.columns[:20])
        raise InputError(f"there is no column {shown(heading)}", f"It has {headings}.", self.source)

    def get(self, heading: str) -> Column | None:
        """Returns the column with this heading, or else with this heading in another letter case."""
        heading = clean(heading)
        alike = [column for column in self.columns if column.heading.casefold() == heading.casefold()]
        return min(alike, key=lambda column: column.heading != heading, default=None)

    def missing(self, column: Column, row: int) -> InputError:
        return InputError(f"the {column.heading} is missing", "Fill it in, or remove the row.", self.place(row))

    def wrong_type(self, column: Column, wanted: str) -> InputError:
        cause = f"the column {shown(column.heading)} holds {column.stored_type}"
        return InputError(cause, f"Give it as {wanted}.", self.place(0))


@dataclass(frozen=True)
class Schema:
    """The columns that a reader expects, in lower case. A file may have them in any order and case, among others."""

    required: Sequence[str]  # two or more; none of their cells may be empty
    optional: Sequence[str] = ()
    with_semicolons: str = ""  # a column whose cells hold `;`, which people forget to quote

    def positions(self, headings: Sequence[str], place: str) -> dict[str, int]:
        """Returns where each of its columns is among `headings`, and logs those that are ignored."""
        names, known = [heading.strip().casefold() for heading in headings], (*self.required, *self.optional)
        for name in known:
            if names.count(name) > 1:
                raise InputError(f"two columns are named {name!r}", "Keep one of the two.", place)
            if name in self.required and name not in names:
                cause = f"there is no column {name!r} among {', '.join(map(shown, headings[:20]))}"
                remedy = f"Name the columns {', '.join(self.required[:-1])} and {self.required[-1]}."
                raise InputError(cause, remedy, place)
        if ignored := [shown(headings[at]) for at, name in enumerate(names) if name and name not in known]:
            log.info("%s: ignoring the column%s %s", place, "s" * (len(ignored) > 1), ", ".join(ignored))
        return {name: names.index(name) for name in known if name in names}

    def select(self, table: Table) -> Table:
        """Returns only its columns of the table, under their names in the schema."""
        positions = self.positions([column.heading for column in table.columns], table.source)
        return replace(table, columns=[replace(table.columns[at], heading=name) for name, at in positions.items()])

    def check_filled(self, table: Table) -> None:
        for column in map(table.__getitem__, self.required):
            if not all(filled := list(map(str.strip, column.coded()[0]))):
                raise table.missing(column, column.first_row(filled.index("")))


def check_cells(count: int, place: str) -> None:
    """Refuses a huge table, which a small file can ask for by leaving most of it empty."""
    if count > MAX_CELLS:
        raise TooLargeError(f"its runs and columns make more than {MAX_CELLS:,} cells", "Split it.", place)


def group_codes(columns: Sequence[Column], length: int) -> Ints:
    """Returns a number for each row, which two rows share if they agree in all the columns."""
    codes: Ints = np.zeros(length, np.int64)
    for column in columns:
        codes = split_groups(codes, column)
    return codes


def split_groups(codes: Ints, column: Column) -> Ints:
    """Returns the `group_codes` with one more column."""
    texts, index = column.coded()
    return np.unique(codes * len(texts) + index, return_inverse=True)[1] if codes.any() else index.astype(np.int64)


def rows_by_code(codes: Ints) -> Sequence[Ints]:
    """Returns the rows of each code that occurs, in rising order."""
    ends = np.unique(np.bincount(codes).cumsum())
    return np.split(np.argsort(codes, kind="stable"), ends[ends > 0])[:-1]


def distinct(headings: Sequence[str]) -> list[str]:
    """Returns the headings with `#2`, `#3` and so on after those that repeat."""
    seen: Counter[str] = Counter()
    result = []
    for heading in headings:
        seen[heading] += 1
        result.append(f"{heading} #{seen[heading]}" if heading and seen[heading] > 1 else heading)
    return result


def _spelled(number: float) -> str:
    return "" if math.isnan(number) else repr(number).removesuffix(".0")
