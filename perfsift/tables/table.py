"""A table of results as it was found, before anything is made of its columns."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints
from perfsift.tables.names import clean

_RUN_HEADING = re.compile(r"(?:run|build|v)?[ _#-]?\d[\d.:/ TZ+-]*|[0-9a-f]{7,40}", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    cells: Sequence[str] | Floats  # an array where the format has numbers of its own
    unit: str = ""
    trials: Mapping[int, Floats] = field(default_factory=dict)  # by row, where a cell was a list

    def texts(self) -> Sequence[str]:
        return list(map(_spelled, self.cells.tolist())) if isinstance(self.cells, np.ndarray) else self.cells

    def text(self, row: int) -> str:
        cell = self.cells[row]
        return clean(cell) if isinstance(cell, str) else _spelled(float(cell))

    def coded(self) -> tuple[list[str], Ints]:
        """The distinct texts in their order, and which of them each row has."""
        return self._coded

    @cached_property
    def _coded(self) -> tuple[list[str], Ints]:
        texts = self.texts()
        codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        return list(codes), np.fromiter(map(codes.__getitem__, texts), np.int64, len(texts))


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: Sequence[Column]
    place: Callable[[int], str]  # of a row
    usual_mark: str | None = "."  # the decimal mark that goes with the format
    takes_flags: bool = True  # whether the command that reads it has those of `Reading`, for messages to name
    is_unmarked: bool = False  # a lone JSON record, of which nothing says that it holds results

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def with_runs_as_rows(self) -> Self:
        """A table with a row for each benchmark and a column for each date, commit or version is turned round."""
        if len(self.columns) < 4 or not all(_RUN_HEADING.fullmatch(one.heading) for one in self.columns[1:]):
            return self
        names, runs = self.columns[0].texts(), [one.heading for one in self.columns[1:]]
        if not names or len(set(names)) < len(names) or any(_RUN_HEADING.fullmatch(name) for name in names):
            return self
        is_hash = all(len(run) >= 7 and run.isalnum() for run in runs) and not all(map(str.isdecimal, runs))
        kind = "commit" if is_hash else "date" if len(re.findall(r"\d\d+", runs[0])) >= 3 else "version"
        rows = zip(*(one.texts() for one in self.columns[1:]), strict=True)
        columns = [Column(kind, runs), *map(Column, distinct(names), rows)]
        return replace(self, columns=columns, place=lambda row: f"{self.source}: column {row + 2}")


def _spelled(number: float) -> str:
    return "" if math.isnan(number) else repr(number).removesuffix(".0")


def distinct(headings: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    result = []
    for heading in headings:
        seen[heading] += 1
        result.append(f"{heading} #{seen[heading]}" if heading and seen[heading] > 1 else heading)
    return result
