"""From an instruction of a Python function to its line, by the table that CPython keeps with the code."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress

from perfsift.core.model import MOST_LINES
from perfsift.ebpf.abi import MAX_LINE_TABLE, LineFormat, LineTable

Range = tuple[int, int | None]  # a number of instructions, and the step to their line; None if they have no line

_UNIT = 2  # bytes of an instruction
_ONE_LINE, _NO_COLUMNS, _LONG, _NO_LOCATION = 10, 13, 14, 15  # kinds of entries, from 3.11


class FunctionLines:
    """A table that is cut short or damaged gives no lines from there on."""

    __slots__ = ("_ends", "_lines", "_scale", "function")

    def __init__(self, table: LineTable) -> None:
        self.function, self._ends, self._lines = table.function, array("I"), array("I")
        self._scale = _UNIT if table.format == LineFormat.RANGES else 1  # only 3.10 counts in whole instructions
        end, line = 0, table.first_line
        with suppress(IndexError):
            for size, step in _READERS[LineFormat(table.format)](table.data):
                end, line = end + size, line + (step or 0)
                self._add(end * _UNIT, line if step is not None and 0 < line < MOST_LINES else 0)

    def line_at(self, instruction: int) -> int:
        """Return the line of a frame's instruction, or 0."""
        at = bisect_right(self._ends, instruction * self._scale)
        return self._lines[at] if at < len(self._lines) else 0

    def _add(self, end: int, line: int) -> None:
        if self._lines and self._lines[-1] == line:
            self._ends[-1] = end
        else:
            self._ends.append(end)
            self._lines.append(line)


def _steps(data: bytes) -> Iterator[Range]:
    """3.9: pairs of a size and the step to the line after it. The last line goes on to the end of the code."""
    steps = [0, *array("b", data[1::2])]
    yield from zip([size // _UNIT for size in data[::2]], steps, strict=False)
    if len(data) < MAX_LINE_TABLE:
        yield 1 << 20, steps[-1]


def _ranges(data: bytes) -> Iterator[Range]:
    """3.10: pairs of a size and the step to its line."""
    for size, step in zip(data[::2], array("b", data[1::2]), strict=False):
        yield size // _UNIT, None if step == -128 else step


def _locations(data: bytes) -> Iterator[Range]:
    """From 3.11: only the first byte of an entry has its top bit set, and holds its kind and size."""
    for at, byte in enumerate(data):
        if byte & 0x80:
            kind, size = byte >> 3 & 0xF, (byte & 7) + 1
            if kind in (_NO_COLUMNS, _LONG):
                yield size, _signed_varint(data, at + 1)
            else:
                yield size, None if kind == _NO_LOCATION else max(kind - _ONE_LINE, 0)


def _signed_varint(data: bytes, at: int) -> int:
    """Six bits a byte, the lowest first, and the sign in the lowest bit."""
    value, shift = data[at] & 0x3F, 0
    while data[at] & 0x40:
        at, shift = at + 1, shift + 6
        value |= (data[at] & 0x3F) << shift
    return -(value >> 1) if value & 1 else value >> 1


_READERS = {LineFormat.STEPS: _steps, LineFormat.RANGES: _ranges, LineFormat.LOCATIONS: _locations}
