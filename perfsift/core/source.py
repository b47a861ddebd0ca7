"""The bytes of one input, and its lines."""

import os
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Self

from perfsift.core.compression import inflate
from perfsift.core.errors import InputError
from perfsift.core.measure import ProfileType
from perfsift.core.text import decode, lines_of

STANDARD_INPUT = "-"
HOST_KEYS = ("pod", "instance", "host", "hostname", "node", "server", "machine")  # the most particular first

_HEAD_LETTERS, _HEAD_LINES = 1 << 20, 200


class OtherTypeError(InputError):
    """A sound profile, but not of the type that was asked for, or of none that perfsift stores."""


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    data: bytes = field(repr=False)
    modified: int  # stands in for the samples' time where the format has none
    period_ns: int | None = None  # and for their period
    type: ProfileType | None = None  # as its user or sender says, for numbers that the file does not explain
    most_frames: int | None = None  # in all its stacks; by default in proportion to its size
    is_interval: bool = False  # its sender vouches that it counts only since its last profile, and the heap as it is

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
        return lines_of(self._text)

    def text(self) -> str:
        return self._text

    def head(self, lines: int = _HEAD_LINES) -> list[str]:
        """The first lines: enough to tell the format."""
        return list(islice(lines_of(self._text[:_HEAD_LETTERS]), lines))

    @cached_property
    def _text(self) -> str:
        return decode(self.data, self.name)


def shown(value: object) -> str:
    """Returns a value for a message: quoted, short, and with no character that a terminal would obey."""
    text = str(value)
    return repr(text if len(text) <= 70 else f"{text[:30]}...{text[-37:]}")
