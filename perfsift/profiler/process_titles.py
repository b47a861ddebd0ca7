"""The environment and the arguments of a process that has set its title, as gunicorn and Celery do.

A title overwrites both where /proc reads them. But setproctitle first moves the environment to the heap, and CPython
keeps a copy of its arguments. Those are read from the process's memory, and only when /proc's are overwritten.
"""

import os
import re
import struct
from functools import lru_cache
from itertools import islice, pairwise, takewhile

from perfsift.profiler import procfs
from perfsift.profiler.memory import Memory, memory_of

_C_LIBRARIES = ("libc.so", "libc-", "ld-musl")
_MOST_VARIABLES, _LONGEST_VARIABLE = 8192, 1024
_MOST_ARGUMENTS, _LONGEST_ARGUMENTS, _MOST_LISTS = 1024, 1 << 18, 256
_LARGEST_RUNTIME = 1 << 20
_SMALL_RUNTIME, _FIRST_INTERPRETER = 4096, 32  # before 3.11, _PyRuntime only points to the interpreter's state


def environment(pid: int) -> dict[str, str]:
    """Return a process's environment. A long value may be cut short."""
    entries = text.removesuffix("\0").split("\0") if (text := procfs.read(pid, "environ")) else []
    if not all("=" in entry for entry in entries):
        entries = _moved_environment(pid) or entries
    return {name: value for name, equals, value in (entry.partition("=") for entry in reversed(entries)) if equals}


def _moved_environment(pid: int) -> list[str]:
    with memory_of(pid) as memory:
        if not (environ := memory.variable("__environ", _C_LIBRARIES)):
            return []
        [array] = memory.numbers(environ.address, "Q")
        entries = takewhile(bool, memory.numbers(array, f"{_MOST_VARIABLES}Q"))
        return [os.fsdecode(memory.read(entry, _LONGEST_VARIABLE).partition(b"\0")[0]) for entry in entries]


def original_arguments(pid: int) -> list[str]:
    """Return the arguments that a process was started with; just its title if it has one and is not CPython."""
    shown = procfs.arguments(pid)
    if not shown or any(shown[1:]) or not (status := procfs.stat_fields(pid)):
        return shown
    return list(_kept_arguments(pid, int(status[19]), int(status[25]))) or shown[:1]


@lru_cache(256)
def _kept_arguments(pid: int, _started: int, stack: int) -> tuple[str, ...]:
    """Return CPython's own copy of the arguments, found without offsets by the count and lengths left on the stack."""
    with memory_of(pid) as memory:
        [count] = memory.numbers(stack, "Q")
        if not 1 < count <= _MOST_ARGUMENTS or not (runtime := memory.variable("_PyRuntime", ("libpython",))):
            return ()
        *starts, _, first_variable = memory.numbers(stack + 8, f"{count + 2}Q")
        sizes = [end - start - 1 for start, end in pairwise([*starts, first_variable])]
        if min(sizes) < 0 or sum(sizes) > _LONGEST_ARGUMENTS:
            return ()
        state = memory.read(runtime.address, min(runtime.size, _LARGEST_RUNTIME))
        if runtime.size < _SMALL_RUNTIME:
            state = memory.read(memory.numbers(runtime.address + _FIRST_INTERPRETER, "Q")[0], _SMALL_RUNTIME)
        lists = re.finditer(re.escape(struct.pack("<Q", count)) + rb"(?=([\0-\xff]{6}\0\0))", state)
        addresses = (int.from_bytes(found[1], "little") for found in lists)
        candidates = islice(filter(lambda address: address >> 16, addresses), _MOST_LISTS)
        return next(filter(None, (_wide_strings(memory, address, sizes) for address in candidates)), ())


def _wide_strings(memory: Memory, array: int, sizes: list[int]) -> tuple[str, ...]:
    """Return the strings of a `wchar_t **` if their encoded lengths are `sizes`, and else none."""
    words = []
    for address, size in zip(memory.numbers(array, f"{len(sizes)}Q"), sizes, strict=True):
        word = memory.read(address, 4 * size + 4).decode("utf-32-le", "replace").partition("\0")[0]
        if size not in (len(word), len(word.encode())) or (size and not word.strip("\ufffd")):
            return ()
        words.append(word)
    return tuple(words)
