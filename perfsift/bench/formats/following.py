"""Results that arrive line by line: bare numbers, or the rows of a CSV file. Nothing may wait for a later line."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BufferedIOBase
from itertools import chain, count
from typing import NamedTuple, Self

from perfsift.bench.formats.directions import is_higher_better
from perfsift.bench.formats.outcomes import is_unfinished
from perfsift.bench.formats.reading import Reading
from perfsift.core.errors import InputError
from perfsift.core.source import shown
from perfsift.core.text import decode_blocks
from perfsift.tables.header import DELIMITERS, split_line
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean, matches
from perfsift.tables.numbers import LARGEST, Cell, parse_cell, parse_number
from perfsift.tables.quantities import base_unit, convert, unit_in
from perfsift.tables.table import distinct

LONGEST_LINE = 1 << 16
_MARKS: dict[str | None, str] = {"point": ".", "comma": ","}
_PLACE = "standard input"

log = logging.getLogger(__name__)


class Metric(NamedTuple):
    name: str
    higher_is_better: bool | None  # None where nothing says


@dataclass
class _Layout:
    delimiter: str  # none for bare numbers
    header: str
    columns: dict[int, Metric]
    mark: str | None  # the decimal mark, once it is known
    units: dict[Metric, str] = field(default_factory=dict)  # each metric's, as its first value set it
    bare_units: dict[Metric, str] = field(default_factory=dict)  # what a number without a unit is in

    @classmethod
    def of(cls, header: str, reading: Reading) -> Self:
        mark = _MARKS.get(reading.decimal)
        if parse_cell(header):
            return cls("", "", {0: _metric("value", reading)}, mark)
        delimiter = _delimiter(header)
        headings = [clean(cell) for cell in split_line(header, delimiter)]
        if any(parse_number(heading) is not None for heading in headings):
            raise InputError("the table has no header", "Send a line that names the columns first.", _PLACE)
        if reading.series_by or any(role_of(heading) == "name" for heading in headings):
            remedy = "Send the rows of one benchmark without that column, or give each benchmark a column."
            raise InputError("rows that name their series cannot be followed", remedy, _PLACE)
        names = distinct(headings)
        chosen = [at for at, name in enumerate(names) if len(names) == 1 or _is_metric(headings[at], name, reading)]
        if not chosen:
            raise InputError(f"no column of {shown(header)} is a metric", "Name one with --metric.", _PLACE)
        return cls(delimiter, header, {at: _metric(names[at], reading) for at in chosen}, mark)

    def values(self, line: str) -> tuple[dict[Metric, float], str]:
        """Returns the row's values, with NaN for what cannot be read, and a description of that fault."""
        cells, width = split_line(line, self.delimiter), len(headings := split_line(self.header, self.delimiter))
        row, fault = dict.fromkeys(self.columns.values(), math.nan), ""
        if len(cells) <= max(self.columns) or any(map(str.strip, cells[width:])):  # its cells may have shifted
            return row, f"{shown(line)} does not have the {width} cells of the header"
        if any(map(is_unfinished, headings, cells)):
            return row, f"{shown(line)} is of a run that did not finish"
        for at, metric in self.columns.items():
            if (cell := parse_cell(text := cells[at])) is None:
                fault = f"{shown(text)} is not a number"
                continue
            if not self.mark and len(cell.by_mark) == 1:
                [self.mark] = cell.by_mark
            value = cell.value(self.mark or ("," if self.delimiter == ";" and "," in text else "."))
            if abs(value) > 0 and math.isnan(value := value * self._factor(metric, cell)):
                earlier = f"are in {shown(self.units[metric])}" if self.units[metric] else "have no unit"
                fault = f"{shown(text)} cannot be compared with the earlier values, which {earlier}"
            row[metric] = value if abs(value) <= LARGEST else math.nan
        return row, fault

    def _factor(self, metric: Metric, cell: Cell) -> float:
        """Returns what converts the cell to the metric's unit, or NaN if it has lost its unit or has another kind."""
        bare = self.bare_units[metric] = self.bare_units.get(metric) or unit_in(metric.name) or "s" * cell.is_clock
        unit = self.units.setdefault(metric, base_unit(cell.unit) or bare)
        return convert(cell.unit or bare, unit or bare)


def arriving_rows(stream: BufferedIOBase, reading: Reading) -> Iterator[dict[Metric, list[float]]]:
    """Yields each metric's new values whenever the stream has some. What cannot be read is logged, and is a gap."""
    layout, header, numbers = None, "", count(1)
    for lines in _arriving_lines(stream):
        arrived: dict[Metric, list[float]] = {}
        for line, number in zip(lines, numbers, strict=False):
            if not line.strip(f" {DELIMITERS}") or line.startswith("# "):
                continue
            if layout is None:
                if not _is_row(line):
                    header = max(line, header, key=_filled_cells)  # a title or a banner may come first
                    continue
                layout = _Layout.of(header or line, reading)
            if line == layout.header:
                continue
            row, fault = layout.values(line)
            if fault:
                log.warning("%s:%d: %s, and counts as a gap", _PLACE, number, fault)
            for metric, value in row.items():
                arrived.setdefault(metric, []).append(value)
        yield arrived


def _arriving_lines(stream: BufferedIOBase) -> Iterator[list[str]]:
    rest, blocks = "", iter(lambda: stream.read1(LONGEST_LINE), b"")
    for text in decode_blocks(chain([stream.read(2)], blocks), _PLACE):  # two bytes are a mark, or the shortest line
        *lines, rest = pieces = (rest + text).split("\n")
        if max(map(len, pieces)) > LONGEST_LINE:
            cause = f"a line is longer than {LONGEST_LINE >> 10} kB"
            raise InputError(cause, "Send a number or a CSV row on each line.", _PLACE)
        yield lines
    yield [rest]


def _delimiter(line: str) -> str:
    return max(("", *DELIMITERS), key=lambda delimiter: len(split_line(line, delimiter)))


def _filled_cells(line: str) -> int:
    return sum(bool(cell.strip()) for cell in split_line(line, _delimiter(line)))


def _is_row(line: str) -> bool:
    """Returns whether the line has a value or a gap such as `n/a`, and so is no header."""
    return any(cell.strip() and parse_cell(cell) for delimiter in DELIMITERS for cell in split_line(line, delimiter))


def _is_metric(heading: str, name: str, reading: Reading) -> bool:
    if reading.metrics:
        return matches(name, reading.metrics)
    return role_of(heading) in (None, "value") and not matches(name, reading.attributes)


def _metric(name: str, reading: Reading) -> Metric:
    if matches(name, reading.higher_is_better) or matches(name, reading.lower_is_better):
        return Metric(name, matches(name, reading.higher_is_better))
    return Metric(name, is_higher_better(unit_in(name), name))
