"""The text in the bytes that users hand us: UTF-8, with or without its mark, or UTF-16 with its mark."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

from perfsift.core.errors import InputError

_LINE = re.compile(r".*\n|.+")


class NotTextError(InputError):
    """Bytes are in another encoding, or are no text at all."""


def decode(data: bytes, name: str) -> str:
    """The text, with `\\n` for every line ending. `name` is the file's, for the message that names a bad line."""
    return "".join(decode_blocks([data], name))


def decode_blocks(blocks: Iterable[bytes], name: str) -> Iterator[str]:
    """As `decode`, for each block as it arrives. The first must be long enough to hold the mark of UTF-16."""
    decoder, line = None, 1
    try:
        for block, is_last in chain(zip(blocks, repeat(False)), [(b"", True)]):
            decoder = decoder or io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding_of(block))(), True)
            text = decoder.decode(block, is_last).replace("\ufeff", "")  # a mark may start any line of joined files
            if (at := text.find("\0")) >= 0:  # valid UTF-8, but no text has it
                raise _not_text(name, line + text.count("\n", 0, at))
            yield text
            line += text.count("\n")
    except UnicodeDecodeError as error:
        raise _not_text(name, line + error.object[: error.start].decode(error.encoding).count("\n")) from None


def lines_of(text: str) -> Iterator[str]:
    """Yields the lines with their `\\n`, one by one. Unlike `splitlines`, it splits at nothing else."""
    return map(re.Match.group, _LINE.finditer(text))


def encoding_of(start: bytes) -> str:
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"


def _not_text(name: str, line: int) -> NotTextError:
    return NotTextError("this line is not UTF-8 text", "Save the file as UTF-8.", f"{name}:{line}")
