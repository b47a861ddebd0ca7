"""The stack traces among a chunk's constants, with frames spelled as async-profiler and Pyroscope spell them."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from perfsift.core.batches import shortened
from perfsift.core.frames import TRUNCATED, UNKNOWN, join_frame
from perfsift.core.model import MOST_LINES, NO_LINE, Stack
from perfsift.ingest.jfr.chunks import STRING, Chunk, integer
from perfsift.ingest.lines import takes_lines
from perfsift.ingest.rows import LETTERS_OF_A_FRAME

_TRACE, _METHOD, _SYMBOL = "jdk.types.StackTrace", "jdk.types.Method", "jdk.types.Symbol"
_CLASS, _FRAME_TYPE, _STATE = "java.lang.Class", "jdk.types.FrameType", "jdk.types.ThreadState"
POOLS = {_TRACE, _METHOD, _SYMBOL, _CLASS, _FRAME_TYPE, _STATE, STRING}

_MACHINE_CODE = ("Native", "C++", "Kernel")  # the JDK also marks Java's own `native` methods so
_LIBRARY = re.compile(r"|.*\.(?:so(?:\.\d+)*|dylib)|\[.*\]")
_HIDDEN = re.compile(r"[+/.]0x[0-9a-f]{8,16}(?:[/.]\d+)?$")  # the address and the hash of a hidden class


class Trace(NamedTuple):
    stack: Stack  # from root to leaf
    line: tuple[str, int] = NO_LINE  # the innermost frame that has one, and its number


def trace_reader(chunk: Chunk, reserve: Callable[[int], None]) -> Callable[[int], Trace]:
    """Returns the function that gives the stack trace of a key."""

    @cache
    def symbol(key: int) -> str:
        return shortened(chunk.text((chunk.constant(_SYMBOL, key) or {}).get("string", "")))

    @cache
    def class_name(key: int) -> str:
        return _HIDDEN.sub("", symbol(found["name"])) if (found := chunk.constant(_CLASS, key)) else ""

    @cache
    def method(key: int) -> tuple[str, str]:
        found = chunk.constant(_METHOD, key)
        return (class_name(found["type"]), symbol(found["name"])) if found else ("", "")

    @cache
    def is_machine_code(key: int) -> bool:
        return chunk.text((chunk.constant(_FRAME_TYPE, key) or {}).get("description", "")) in _MACHINE_CODE

    @cache
    def frame(method_key: bytes, type_key: bytes) -> str:
        owner, name = method(integer(method_key))
        reserve(1 + (len(owner) + len(name)) // LETTERS_OF_A_FRAME)
        if not owner or (is_machine_code(integer(type_key)) and _LIBRARY.fullmatch(owner)):
            return join_frame(name or UNKNOWN, owner)
        return join_frame(f"{owner}.{name}", "")

    @cache
    def trace(key: int) -> Trace:
        if not (found := chunk.constant(_TRACE, key)):
            return Trace(())
        methods, types, numbers = chunk.columns(found["frames"], "method", "type", "lineNumber")
        frames = list(map(frame, methods, types))
        places = ((name, integer(cell)) for name, cell in zip(frames, numbers, strict=True) if takes_lines(name))
        lines = (place for place in places if 0 < place[1] < MOST_LINES)
        return Trace((*[TRUNCATED][: found["truncated"]], *reversed(frames)), next(lines, NO_LINE))

    return trace


def state_reader(chunk: Chunk) -> Callable[[int], str]:
    """Returns the function that gives the name of a thread state's key, such as `STATE_RUNNABLE`."""
    return cache(lambda key: chunk.text((chunk.constant(_STATE, key) or {}).get("name", "")))
