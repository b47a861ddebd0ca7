"""Tables of samples in CSV, also as spreadsheets save them."""

import csv
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from perfsift.core.errors import InputError
from perfsift.core.model import Ints, Profile
from perfsift.core.source import Source
from perfsift.ingest.table import REQUIRED, column_name, find_columns, table_profiles

_DELIMITERS = ",;\t|"
_MAX_CELL = 1 << 24  # the csv module stops at 128 KiB, which a deep stack can exceed
_SUMS = ("total", "total:", "sum", "grand total")
_QUOTE_REMEDY = "Put double quotes around each cell that holds a {!r}."


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]


class CsvReader:
    description = "CSV tables with the columns time, stack and count"

    def recognises(self, source: Source) -> bool:
        return _find_header(source) is not None

    def read(self, source: Source) -> list[Profile]:
        header = _find_header(source)
        assert header is not None
        positions = find_columns(header.cells, source.place(header.line))
        columns = [(position, dict[str, int](), array("i")) for position in positions.values()]
        lines = array("q")
        for line, cells in _rows(source, header, positions["stack"]):
            lines.append(line)
            for position, texts, index in columns:
                index.append(texts.setdefault(cells[position], len(texts)))
        table = pa.table([_column(texts, np.asarray(index)) for _, texts, index in columns], list(positions))
        # Commas between cells go with a decimal point; other delimiters are used with either mark.
        return table_profiles(table, lambda row: source.place(lines[row]), "." if header.delimiter == "," else None)


def _find_header(source: Source) -> _Header | None:
    """The line that names most columns. Two will do, so that a message can name the third."""
    best, most = None, 1
    for number, line in enumerate(source.head(), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line.lstrip("#")[:4096]], delimiter=delimiter, skipinitialspace=True), [])
            named = len(set(map(column_name, cells)) & set(REQUIRED))
            last_word = line.rsplit(maxsplit=1)[-1:]
            if named > most and not (delimiter == ";" and last_word[0][0].isdigit()):  # `time;count;f 3` is folded
                best, most = _Header(number, delimiter, cells), named
    return best


def _rows(source: Source, header: _Header, stack: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold data, each with its first line and as wide as the header. `stack` is that column."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
    lines = islice(source.lines(), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width, end = len(header.cells), header.line
    try:
        for cells in reader:
            line, end = end + 1, header.line + reader.line_num
            if not any(map(str.strip, cells)) or cells == header.cells:  # joined files repeat their header
                continue
            if cells[0].strip().casefold() in _SUMS and not all(map(str.strip, cells[1:3])):
                continue
            if len(cells) != width:
                if cells[0].startswith("#"):
                    continue
                if header.delimiter == ";" and len(cells) > width and cells[-1].strip():  # an unquoted stack's frames
                    after = len(cells) - (width - stack - 1)
                    cells[stack:after] = [";".join(cells[stack:after])]
                if any(map(str.strip, cells[width:])):
                    cause = f"this row has {len(cells)} cells, and the header {width}"
                    raise InputError(cause, _QUOTE_REMEDY.format(header.delimiter), source.place(line))
                cells += [""] * (width - len(cells))
            yield line, cells
    except csv.Error as error:
        raise InputError(f"this is not valid CSV ({error})", "Check the quotes.", source.place(end + 1)) from error


def _column(texts: dict[str, int], index: Ints) -> pa.DictionaryArray:
    empty = np.array([not text.strip() for text in texts], bool)
    return pa.DictionaryArray.from_arrays(pa.array(index, mask=empty[index]), pa.array(texts, pa.large_string()))
