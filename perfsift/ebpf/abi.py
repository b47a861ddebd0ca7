"""What `sampler.c` and Python agree on: limits, flags and the records that pass between them."""

import struct
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

from perfsift.ebpf.losses import Loss

MAX_FRAMES = 256
MAX_NATIVE_FRAMES = 512
MAX_KERNEL_FRAMES = 64
MAX_STACK = 32 * 1024
MAX_TEXT = 512
MAX_RECORD = 64 * 1024
SCRATCH_SIZE = 128 * 1024
RING_SIZE = 8 * 1024 * 1024
FRAME_SIZE, CODE_SIZE = 80, 160  # as much of CPython's structs as is read
BLOCK_BITS = 8  # unwind rules are taught for aligned blocks of code, of 256 bytes
BLOCK_RULES = 32  # in each; user space unwinds where there are more
AREA_BITS = 16  # an empty block for so much code says that user space knows the file there


class Kind(IntEnum):
    SAMPLE = auto()
    FUNCTION = auto()
    FORK = auto()
    EXIT = auto()


class Flag(IntEnum):
    """Bits. As an `IntFlag`, testing them would cost more than all else that most samples need."""

    INTERPRETER_KNOWN = 1
    TOO_MANY_THREADS = 2
    BROKEN = 4
    TOO_DEEP = 8
    WHOLE = 16  # the native frames reach the start of the thread
    UNFINISHED = 32  # the kernel lacked a rule, and has copied the rest of the stack


class Walker(IntEnum):
    """The programs that a sample passes through."""

    WALK_PYTHON = 0
    WALK_NATIVE = 1
    SEND_SAMPLE = 2


class Step(IntEnum):
    """Where a native frame ends."""

    UNKNOWN = auto()
    FROM_SP = auto()
    FROM_BP = auto()
    OUTERMOST = auto()
    SIGNAL = auto()  # the kernel's frame under a handler, which only user space steps over


class Rule(NamedTuple):
    """How to find the caller. A frame's end is DWARF's canonical frame address, just above the return address."""

    step: Step
    end_offset: int = 8
    saved_bp: int = 0  # from the frame's end; 0 if the register is untouched
    saved_ip: int = -8  # of the return address, likewise; 0 while it is in the link register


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
    entry_owner: int  # no offset: the lowest owner of a marker frame
    object_type: int
    code_name: int
    code_file: int
    code_first_line: int
    text_length: int
    text_state: int
    text_width_bit: int  # no offset: where, in the state, the width of a character begins
    text_ascii_data: int
    text_compact_data: int

    @property
    def has_entries(self) -> bool:
        """Whether frames tell where on the C stack the interpreter's loop runs them, as they do from 3.11."""
        return self.entry_owner >= 0 or self.cframe_previous >= 0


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
    space: int
    owner: int
    flags: int
    ip: int  # the registers with which the kernel's native walk ended
    sp: int
    bp: int
    stack_start: int
    python: bytes  # for `functions_and_places`
    native: bytes
    kernel: bytes  # for `words`
    stack: bytes


class Function(NamedTuple):
    fingerprint: int
    name: str
    file: str
    first_line: int  # 0 where the name is qualified already


class Fork(NamedTuple):
    pid: int
    parent: int


class Exit(NamedTuple):
    pid: int


Event = Sample | Function | Fork | Exit

PROCESS = struct.Struct(f"8sQ8xQQQ{len(Layout._fields)}i0Q")
OWNER = slice(0, 4)  # in `PROCESS`
_RULE = struct.Struct("ihBB")
BLOCK_SIZE = (1 << BLOCK_BITS) + BLOCK_RULES * _RULE.size
_SAMPLE = struct.Struct("4xIQQQIIQQQQIIII")
_FRAME_BYTES = 16
_FUNCTION = struct.Struct("4xIQ" + f"24xII128x{MAX_TEXT + 8}s" * 2)
_NOTICE = struct.Struct("4xII")
_NO_INTERPRETER = Interpreter(0, 0, Layout(*[0] * len(Layout._fields)))


def constants() -> dict[str, int]:
    """The macros that `sampler.c` is compiled with."""
    return {
        "MAX_FRAMES": MAX_FRAMES,
        "MAX_NATIVE_FRAMES": MAX_NATIVE_FRAMES,
        "MAX_KERNEL_FRAMES": MAX_KERNEL_FRAMES,
        "MAX_STACK": MAX_STACK,
        "MAX_TEXT": MAX_TEXT,
        "SCRATCH_SIZE": SCRATCH_SIZE,
        "RING_SIZE": RING_SIZE,
        "FRAME_SIZE": FRAME_SIZE,
        "CODE_SIZE": CODE_SIZE,
        "BLOCK_BITS": BLOCK_BITS,
        "BLOCK_RULES": BLOCK_RULES,
        "AREA_BITS": AREA_BITS,
        **{f"{kind.__name__.upper()}_{one.name}": one.value for kind in (Kind, Flag, Walker, Step) for one in kind},
        **{f"LOSS_{loss.name}": number for number, loss in enumerate(Loss)},
    }


def described_process(process: bytes, exec_id: int, space: int, interpreter: Interpreter | None) -> bytes:
    """The same `struct process`, but for what user space has found out."""
    found = interpreter or _NO_INTERPRETER
    return PROCESS.pack(process[:8], exec_id, space, found.runtime, found.code_type, *found.layout)


def pack_block(rule_numbers: bytes, rules: Sequence[tuple[Rule, int]]) -> bytes:
    """From the number of each byte's rule, and the rules, each with the place in the block that names its function."""
    packed = (_RULE.pack(rule.end_offset, rule.saved_bp, rule.step, place) for rule, place in rules[:BLOCK_RULES])
    return rule_numbers + b"".join(packed)


def block_key(space: int, address: int, bits: int = BLOCK_BITS) -> int:
    return space ^ (address >> bits << 8 | bits)


def words(data: bytes) -> list[int]:
    return memoryview(data).cast("Q").tolist()


def functions_and_places(frames: bytes) -> tuple[list[int], list[int]]:
    """The two fields of each `struct frame`, innermost first."""
    fields = words(frames)
    return fields[::2], fields[1::2]


def from_place(frames: bytes, number: int) -> bytes:
    """The frames' bytes from the place of one of them on."""
    return frames[number * _FRAME_BYTES + 8 :]


def parse_event(record: bytes) -> Event:
    if record[0] == Kind.SAMPLE:
        *head, python_count, native_count, kernel_size, _ = _SAMPLE.unpack_from(record)
        native = _SAMPLE.size + python_count * _FRAME_BYTES
        kernel = native + native_count * _FRAME_BYTES
        stack = kernel + kernel_size
        head += record[_SAMPLE.size : native], record[native:kernel], record[kernel:stack], record[stack:]
        return Sample._make(head)
    if record[0] == Kind.FUNCTION:
        first_line, fingerprint, *texts = _FUNCTION.unpack_from(record)
        return Function(fingerprint, _text(*texts[:3]), sys.intern(_text(*texts[3:])), first_line)
    pid, parent = _NOTICE.unpack_from(record)
    return Fork(pid, parent) if record[0] == Kind.FORK else Exit(pid)


def _text(size: int, width: int, data: bytes) -> str:
    """A str may hold surrogates, for a file name that is not UTF-8, which no output could encode."""
    return data[:size].decode({1: "latin-1", 2: "utf-16-le"}.get(width, "utf-32-le"), "replace")
