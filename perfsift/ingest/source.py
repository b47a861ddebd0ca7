"""The bytes of one input, and its lines in whichever encoding they were saved."""

import codecs
import io
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Self

from perfsift.errors import InputError
from perfsift.ingest.compression import inflate

STANDARD_INPUT = "-"

_HEAD_BYTES, _HEAD_LINES = 1 << 20, 200
_BYTE_ORDER_MARKS = {  # UTF-32 first, as its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class NotCpuError(InputError):
    """A sound profile of something else, such as memory or locks."""


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    data: bytes = field(repr=False)
    modified: int  # stands in for the samples' time where the format has none
    period_ns: int | None = None  # and for their period
    most_frames: int | None = None  # in all its stacks; by default in proportion to its size

    @classmethod
    def read(cls, path: Path | str) -> Self:
        """A file, or standard input for `-`, inflated if it is compressed."""
        name = "standard input" if str(path) == STANDARD_INPUT else str(path)
        try:
            if str(path) == STANDARD_INPUT:
                data, modified = sys.stdin.buffer.read() if sys.stdin else b"", time.time()
            else:
                with Path(path).open("rb") as file:
                    data, modified = file.read(), os.fstat(file.fileno()).st_mtime
        except OSError as error:
            remedy = "Name the files inside it." if isinstance(error, IsADirectoryError) else "Check the path."
            raise InputError(f"cannot read it ({error.strerror})", remedy, name) from error
        return cls(name, inflate(data, name), int(modified))

    def place(self, line: int) -> str:
        return f"{self.name}:{line}"

    def lines(self) -> Iterator[str]:
        """The lines, each ending in `\\n` whatever the file has, except perhaps the last."""
        return _lines(self.data)

    def text(self) -> str:
        return "".join(self.lines())

    def head(self, lines: int = _HEAD_LINES) -> list[str]:
        """The first lines: enough to tell the format."""
        return list(islice(_lines(self.data[:_HEAD_BYTES]), lines))


def shown(value: object) -> str:
    """A value for a message: short, and with no character that a terminal would obey."""
    text = str(value)
    return repr(text if len(text) <= 70 else f"{text[:30]}...{text[-37:]}")


def _lines(data: bytes) -> Iterator[str]:
    encoding = _encoding(data)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    for line in io.TextIOWrapper(io.BytesIO(data), encoding, errors):
        # A byte order mark may start any line, where files were joined.
        yield line if line.isascii() else _as_utf8_or_windows(line).lstrip("\ufeff")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for high_bytes, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if high_bytes.count(0) > len(start) / 4:  # mostly Latin text, in UTF-16 without a mark
            return encoding
    return "utf-8"


def _as_utf8_or_windows(line: str) -> str:
    raw = line.encode("utf-8", "surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
