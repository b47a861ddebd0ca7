"""What `sampler.c` and Python agree on: limits, flags and the records that pass between them."""

import struct
from dataclasses import dataclass
from enum import IntEnum, IntFlag, auto
from typing import NamedTuple

from perfsift.ebpf.losses import Loss

MAX_FRAMES = 256
MAX_STACK = 24 * 1024  # with the frames, this fills the 32 KiB that the kernel allows a per-CPU value
MAX_TEXT = 512
RING_SIZE = 8 * 1024 * 1024
SCRATCH_SIZE = 32 * 1024


class Kind(IntEnum):
    SAMPLE = auto()
    TEXT = auto()
    FORK = auto()
    EXIT = auto()


class Flag(IntFlag):
    INTERPRETER_KNOWN = auto()
    TOO_MANY_THREADS = auto()
    BROKEN = auto()
    TOO_DEEP = auto()


class Layout(NamedTuple):
    """Byte offsets in CPython's structs, in the order of `struct layout`; -1 where a version has no such field."""

    runtime_interpreters: int
    interpreter_next: int
    interpreter_threads: int
    thread_next: int
    thread_id: int
    thread_frame: int  # of the current frame or, where there is `cframe_frame`, of the _PyCFrame
    cframe_frame: int
    cframe_previous: int  # where the _PyCFrames, and not marker frames, tell the calls of the interpreter's loop apart
    frame_code: int
    frame_previous: int
    frame_owner: int
    entry_owner: int  # no offset: the owner of a marker frame
    object_type: int
    code_name: int
    code_file: int
    code_first_line: int
    text_length: int
    text_state: int
    text_ascii_data: int
    text_compact_data: int


@dataclass(frozen=True)
class Interpreter:
    """Where the walker finds CPython in one process."""

    runtime: int
    code_type: int
    layout: Layout


class Sample(NamedTuple):
    pid: int
    time_ns: int  # of the monotonic clock
    exec_id: int  # changes when the process starts another program
    ip: int
    sp: int
    bp: int
    flags: Flag
    frames: list[tuple[int, int, int]]  # `struct frame`, innermost first
    stack_start: int
    stack: bytes
    owner: int


class Text(NamedTuple):
    fingerprint: int
    text: str


class Fork(NamedTuple):
    pid: int
    parent: int


class Exit(NamedTuple):
    pid: int


Event = Sample | Text | Fork | Exit

PROCESS = struct.Struct(f"QQQ8xI4x{len(Layout._fields)}i")
OWNER = slice(32, 36)  # in `PROCESS`
_SAMPLE = struct.Struct("4xIQQQQQQIIII")
_FRAME = struct.Struct("QQQ")
_TEXT = struct.Struct("4xIQ")
_NOTICE = struct.Struct("4xII")
_CHARACTERS = {1: "B", 2: "H", 4: "I"}


def constants() -> dict[str, int]:
    """The macros that `sampler.c` is compiled with."""
    return {
        "MAX_FRAMES": MAX_FRAMES,
        "MAX_STACK": MAX_STACK,
        "MAX_TEXT": MAX_TEXT,
        "RING_SIZE": RING_SIZE,
        **{f"KIND_{kind.name}": kind.value for kind in Kind},
        **{f"FLAG_{flag.name}": flag.value for flag in Flag},
        **{f"LOSS_{loss.name}": number for number, loss in enumerate(Loss)},
    }


def pack_process(exec_id: int, owner: int, interpreter: Interpreter) -> bytes:
    return PROCESS.pack(exec_id, interpreter.runtime, interpreter.code_type, owner, *interpreter.layout)


def parse_event(record: bytes) -> Event:
    if record[0] == Kind.SAMPLE:
        pid, time_ns, exec_id, ip, sp, bp, stack_start, _, frame_count, flags, owner = _SAMPLE.unpack_from(record)
        end = _SAMPLE.size + frame_count * _FRAME.size
        frames = list(_FRAME.iter_unpack(record[_SAMPLE.size : end]))
        return Sample(pid, time_ns, exec_id, ip, sp, bp, Flag(flags), frames, stack_start, record[end:], owner)
    if record[0] == Kind.TEXT:
        width, fingerprint = _TEXT.unpack_from(record)
        points = struct.iter_unpack(_CHARACTERS[width], record[_TEXT.size :])
        return Text(fingerprint, "".join(_character(point) for (point,) in points))
    pid, parent = _NOTICE.unpack_from(record)
    return Fork(pid, parent) if record[0] == Kind.FORK else Exit(pid)


def _character(point: int) -> str:
    """A str may hold surrogates, for a file name that is not UTF-8, which no output could encode."""
    return "\N{REPLACEMENT CHARACTER}" if 0xD800 <= point < 0xE000 or point > 0x10FFFF else chr(point)
