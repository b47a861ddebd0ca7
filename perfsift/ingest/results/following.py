"""Results that arrive line by line: bare numbers, or the rows of a CSV file. Nothing may wait for a later line."""

import csv
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from perfsift.errors import InputError
from perfsift.ingest.results.figures import figure
from perfsift.ingest.results.headings import role_of
from perfsift.ingest.results.names import clean, matches
from perfsift.ingest.results.numbers import parse_cell
from perfsift.ingest.results.quantities import is_higher_better, unit_in
from perfsift.ingest.results.reading import Reading
from perfsift.ingest.results.table import distinct
from perfsift.ingest.source import shown

LONGEST_LINE = 1 << 16
_DELIMITERS = "\t;,"
_PLACE = "standard input"

log = logging.getLogger(__name__)


class Metric(NamedTuple):
    name: str
    higher_is_better: bool


@dataclass(frozen=True)
class _Layout:
    delimiter: str  # none for bare numbers
    columns: dict[int, Metric]

    @classmethod
    def of(cls, first_line: str, reading: Reading) -> Self:
        if parse_cell(first_line):
            return cls("", {0: _metric("value", reading)})
        delimiter = next((one for one in _DELIMITERS if one in first_line), "")
        headings = [clean(cell) for cell in _cells(first_line, delimiter)]
        if any(figure(heading) is not None for heading in headings):
            raise InputError("the table has no header", "Send a line that names the columns first.", f"{_PLACE}:1")
        if reading.series_by or any(role_of(heading) == "name" for heading in headings):
            remedy = "Send the rows of one benchmark without that column, or give each benchmark a column."
            raise InputError("rows that name their series cannot be followed", remedy, f"{_PLACE}:1")
        names = distinct(headings)
        chosen = [at for at, name in enumerate(names) if len(names) == 1 or _is_metric(name, reading)]
        if not chosen:
            raise InputError(f"no column of {shown(first_line)} is a metric", "Name one with --metric.", f"{_PLACE}:1")
        return cls(delimiter, {at: _metric(names[at], reading) for at in chosen})

    def values(self, line: str) -> Iterator[tuple[Metric, float]]:
        cells = _cells(line, self.delimiter)
        for at, metric in self.columns.items():
            value = figure(cells[at]) if at < len(cells) else None
            yield metric, math.nan if value is None else value


def arriving_rows(stream: Any, reading: Reading) -> Iterator[dict[Metric, list[float]]]:
    """Each metric's new values, whenever the buffered binary `stream` has some. What is no number is a gap."""
    layout, header, has_warned = None, "", False
    for lines in _arriving_lines(stream):
        arrived: dict[Metric, list[float]] = {}
        for line in lines:
            if layout is None:
                layout, header = _Layout.of(line, reading), "" if parse_cell(line) else line
            if line == header:
                continue
            row = dict(layout.values(line))
            if not has_warned and all(map(math.isnan, row.values())):
                log.warning("%s has no figure; it and any like it count as gaps", shown(line))
                has_warned = True
            for metric, value in row.items():
                arrived.setdefault(metric, []).append(value)
        yield arrived


def _arriving_lines(stream: Any) -> Iterator[list[str]]:
    rest = b""
    while block := stream.read1(LONGEST_LINE):
        *lines, rest = (rest + block).replace(b"\r", b"\n").split(b"\n")
        if len(rest) > LONGEST_LINE or b"\0" in block:
            raise InputError("this is not lines of UTF-8 text", "Send a number or a CSV row on each line.", _PLACE)
        yield _decoded(lines)
    yield _decoded([rest])


def _decoded(lines: Sequence[bytes]) -> list[str]:
    texts = (line.decode("utf-8-sig", "replace") for line in lines)
    return [text for text in texts if text.strip() and not text.startswith("# ")]


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter)) if delimiter else [line]


def _is_metric(name: str, reading: Reading) -> bool:
    if reading.metrics:
        return matches(name, reading.metrics)
    return role_of(name) in (None, "value") and not matches(name, reading.attributes)


def _metric(name: str, reading: Reading) -> Metric:
    by_name = is_higher_better(name, unit_in(name)) and not matches(name, reading.lower_is_better)
    return Metric(name, by_name or matches(name, reading.higher_is_better))
