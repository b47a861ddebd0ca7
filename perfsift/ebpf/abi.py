"""What the BPF program and Python agree on: limits, flags and the records that pass between them."""

import os
import struct
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from itertools import takewhile
from operator import itemgetter
from typing import NamedTuple

from perfsift.ebpf.losses import Loss

MAX_FRAMES = 256
MAX_NATIVE_FRAMES = 512
MAX_KERNEL_FRAMES = 64
MAX_STACK = 32 * 1024
MAX_TEXT = 512
MAX_LINE_TABLE = 8192  # bytes, which from 3.11 is about 400 lines of one function
MAX_ARGUMENTS = MAX_FOLDER = 1024
MAX_REGIONS = 128  # of one process, that the kernel unwinds by itself
MAX_RECORD = 64 * 1024
SCRATCH_SIZE = 160 * 1024
RING_SIZE = 8 * 1024 * 1024
FRAME_SIZE, CODE_SIZE = 80, 160  # as much of CPython's structs as is read
BLOCK_BITS = 8  # unwind rules are loaded for aligned blocks of code, of 256 bytes
BLOCK_RULES = 32  # in each; user space unwinds where there are more
FUNCTION_NUMBERS = 1 << 24  # of native functions; the fingerprints of Python's lie above
MARK = b"\xff" * 8
END_OF_MEMORY = 1 << 64

_SEARCHES_OVER = 0xFFFF
_IDENTIFYING_TAGS = (2, 8, 10, 12, 13, 25)  # sizes and addresses in a dynamic section, which no loader rewrites
_FILE_KEY_FACTOR = 0x01000193


class Kind(IntEnum):
    SAMPLE = auto()
    FUNCTION = auto()
    FORK = auto()
    EXEC = auto()
    EXIT = auto()
    LINE_TABLE = auto()


class Type(IntEnum):
    """Of a sample."""

    CPU = 0
    WAIT = 1
    MEMORY = 2


class Flag(IntEnum):
    """Bits. As an `IntFlag`, testing them would cost more than all else that most samples need."""

    INTERPRETER_KNOWN = 1
    TOO_MANY_THREADS = 2
    BROKEN = 4
    TOO_DEEP = 8
    WHOLE = 16  # the native frames reach the start of the thread
    UNFINISHED = 32  # the kernel lacked a rule, and has copied the rest of the stack
    PAIRED = 64  # each Python frame has a call of the interpreter's loop to itself, as before 3.11
    IN_LOOP = 128  # a native frame is that loop
    STACKLESS = 256  # a wait whose stack is not read
    NO_ARGUMENT = 512  # the first argument of the system call that waited is 0
    IN_RUNTIME = 1024  # it points into `_PyRuntime`, where the GIL is


class Walker(IntEnum):
    """The programs that a sample passes through."""

    FIND_LIBRARIES = 0
    FIND_SYMBOLS = 1
    FIND_LAYOUT = 2
    FIND_THREAD = 3
    WALK_PYTHON = 4
    WALK_NATIVE = 5
    SEND_SAMPLE = 6


class Step(IntEnum):
    """Where a native frame ends."""

    UNKNOWN = auto()
    FROM_SP = auto()
    FROM_BP = auto()
    OUTERMOST = auto()
    SIGNAL = auto()  # the kernel's frame under a handler, which only user space steps over


class Role(IntEnum):
    """What a native function is to a stack with Python frames. Bits, which share a byte with its step."""

    LOOP = 16  # the interpreter's
    HIDDEN_AT_LEAF = 32
    HIDDEN_BETWEEN = 64


class LineFormat(IntEnum):
    """Of CPython's tables of lines."""

    STEPS = 0  # 3.9
    RANGES = 1  # 3.10
    LOCATIONS = 2


class Rule(NamedTuple):
    """How to find the caller. A frame's end is DWARF's canonical frame address: the caller's stack pointer."""

    step: Step
    end_offset: int = 8
    saved_bp: int = 0  # from the frame's end; 0 if the register is untouched
    saved_ip: int = -8  # likewise the return address; 0 if it is still in the link register


class Layout(NamedTuple):
    """Byte offsets in CPython's structs, in the order of `struct layout`; -1 where a version has no such field."""

    runtime_interpreters: int
    interpreter_next: int
    interpreter_threads: int
    thread_next: int
    thread_id: int
    thread_frame: int  # of the current frame or, where there is `cframe_frame`, of the _PyCFrame
    thread_base_frame: int  # of the frame that is current while the thread runs no Python
    cframe_frame: int
    cframe_previous: int  # where the _PyCFrames, and not marker frames, tell the calls of the interpreter's loop apart
    frame_code: int
    frame_previous: int
    frame_owner: int
    entry_owner: int  # no offset: the lowest owner of a marker frame
    frame_instruction: int  # of its address or, where there is no `code_instructions`, of its place in the code
    object_type: int
    code_name: int
    code_file: int
    code_first_line: int
    code_line_table: int
    code_instructions: int
    line_format: int  # no offset: a `LineFormat`
    text_length: int
    text_state: int
    text_width_bit: int  # no offset: where, in the state, the width of a character begins
    text_ascii_data: int
    text_compact_data: int


class Recipe(NamedTuple):
    """How to get the `Layout` of one CPython version: fixed offsets, plus words of `_Py_DebugOffsets`."""

    fixed: Layout
    words: dict[str, int]  # for some fields, which word of `_Py_DebugOffsets` is added
    symbol: str = ""  # one that is new in this version, if it publishes no offsets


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
    python: bytes  # fingerprints, innermost first, with `MARK` after those of each call of the loop
    native: bytes  # numbers of functions, innermost first, with `MARK` in place of each such call
    kernel: bytes  # addresses
    rest: bytes  # for `parse_walk`, if it is unfinished
    type: int
    call: int  # the number of the system call that waited
    weight: int  # nanoseconds of waiting, or bytes
    detail: int  # how many of the nanoseconds were in the run queue, or the number of the page
    line_table: int  # its key, or 0, for the innermost Python frame
    instruction: int  # where that frame is in its code


class Walk(NamedTuple):
    """Where the kernel's native walk ended."""

    ip: int
    sp: int
    bp: int
    link: int
    stack_start: int
    marks: int  # made so far
    marks_wanted: int
    steps: int  # taken so far
    entries: Sequence[int]  # for each call of the loop that tells it, an address inside its native frame
    stack: bytes


class Function(NamedTuple):
    fingerprint: int
    name: str
    file: str
    first_line: int  # 0 where the name is qualified already


class LineTable(NamedTuple):
    first_line: int
    key: int
    function: int  # its fingerprint
    format: int
    data: bytes


class Fork(NamedTuple):
    pid: int
    time_ns: int
    parent: int


class Exec(NamedTuple):
    pid: int
    time_ns: int
    arguments: list[str]  # the first of them
    folder: str  # the working directory, or empty if it is too long


class Exit(NamedTuple):
    pid: int
    time_ns: int


Event = Sample | Function | LineTable | Fork | Exec | Exit


class Process(NamedTuple):
    """`struct process`."""

    owner: int = 0
    searches: int = 0
    exec_id: int = 0
    launching: int = 0
    searched_pages: int = 0
    space: int = 0
    runtime: int = 0
    code_type: int = 0
    sampling: bytes = b""  # the kernel's own notes on its page faults and waits
    layout: bytes = b""

    def with_interpreter(self, interpreter: Interpreter | None) -> "Process":
        """Return the record with the interpreter that user space found, which ends the kernel's own search."""
        runtime, code_type = (interpreter.runtime, interpreter.code_type) if interpreter else (0, 0)
        layout = _LAYOUT.pack(*interpreter.layout) if interpreter else b""
        return self._replace(searches=_SEARCHES_OVER, runtime=runtime, code_type=code_type, layout=layout)


_LAYOUT = struct.Struct(f"{len(Layout._fields)}i")
PROCESS = struct.Struct(f"IIQQQQQQ40s{_LAYOUT.size}s0Q")
WAITER_SIZE = 56
RECIPE = struct.Struct(f"I{_LAYOUT.size}s{len(Layout._fields)}B0I")
BUILD = struct.Struct("QQQ")
SPACE = struct.Struct(f"{3 * MAX_REGIONS}Q")
_RULE = struct.Struct("ihhI")
BLOCK_SIZE = (1 << BLOCK_BITS) + BLOCK_RULES * _RULE.size
_SAMPLE = struct.Struct("4xIQQQIIIIIHHQQQI4x")
_WALK = struct.Struct("5Q4I")
_FUNCTION = struct.Struct("4xIQ" + f"24xII128x{MAX_TEXT + 32}s" * 2)
_LINE_TABLE = struct.Struct("4xIQQI4x")
_NOTICE = struct.Struct("4xIQQ")
_EXEC = struct.Struct(f"4xIQII{MAX_ARGUMENTS}s{MAX_FOLDER}s")
_ENUMS = (Kind, Type, Flag, Walker, Step, Role)
_SAMPLE_KIND = Kind.SAMPLE.value


def constants() -> dict[str, int]:
    """Return the macros that the program is compiled with."""
    sizes = {name: value for name, value in globals().items() if name.startswith("MAX_") or name.endswith("_SIZE")}
    return {
        **sizes,
        "BLOCK_BITS": BLOCK_BITS,
        "BLOCK_RULES": BLOCK_RULES,
        "FUNCTION_NUMBERS": FUNCTION_NUMBERS,
        "SEARCHES_OVER": _SEARCHES_OVER,
        "IDENTIFYING_TAGS": sum(1 << tag for tag in _IDENTIFYING_TAGS),
        "FILE_KEY_FACTOR": _FILE_KEY_FACTOR,
        "HASH_OF_RUNTIME": gnu_hash("_PyRuntime"),
        "HASH_OF_CODE_TYPE": gnu_hash("PyCode_Type"),
        **{f"{kind.__name__.upper()}_{member.name}": member.value for kind in _ENUMS for member in kind},
        **{f"LOSS_{loss.name}": number for number, loss in enumerate(Loss)},
    }


def file_key(address: int, dynamic: bytes) -> int:
    """Return the key by which the BPF program identifies a file: a hash of its dynamic section."""
    key, entries = address, words(dynamic[: len(dynamic) // 16 * 16])
    for tag, value in takewhile(itemgetter(0), zip(entries[:96:2], entries[1:96:2], strict=True)):
        if tag in _IDENTIFYING_TAGS:
            key = (key * _FILE_KEY_FACTOR + value) % END_OF_MEMORY
    return key


def pack_recipe(recipe: Recipe) -> bytes:
    words = (recipe.words.get(field, 0) for field in Layout._fields)
    return RECIPE.pack(gnu_hash(recipe.symbol), _LAYOUT.pack(*recipe.fixed), *words)


def pack_space(regions: Sequence[tuple[int, int, int]]) -> bytes:
    """Return a value of the `spaces` map, from each region's start, end and load bias, in ascending order."""
    kept = regions[:MAX_REGIONS]
    unused = MAX_REGIONS - len(kept)
    ends_and_shifts = (number for _, end, shift in kept for number in (end, shift % END_OF_MEMORY))
    return SPACE.pack(*(start for start, _, _ in kept), *[1 << 62] * unused, *ends_and_shifts, *[0, 0] * unused)


def pack_block(rule_numbers: bytes, rules: Sequence[tuple[Rule, int, int]]) -> bytes:
    """Return a value of the `blocks` map, from each byte's rule number and each rule with its function and role."""
    return rule_numbers + b"".join(
        _RULE.pack(rule.end_offset, rule.saved_bp, rule.saved_ip, number << 8 | role | rule.step)
        for rule, number, role in rules[:BLOCK_RULES]
    )


def words(data: bytes) -> list[int]:
    return memoryview(data).cast("Q").tolist()


def parse_event(record: bytes) -> Event:
    if record[0] == _SAMPLE_KIND:
        fields = _SAMPLE.unpack_from(record)
        python_count, native_count, kernel_size = fields[6:9]
        native = _SAMPLE.size + python_count * 8
        kernel = native + native_count * 8
        rest = kernel + kernel_size
        frames = record[_SAMPLE.size : native], record[native:kernel], record[kernel:rest], record[rest:]
        return Sample._make(fields[:6] + frames + fields[9:])
    if record[0] == Kind.FUNCTION:
        first_line, fingerprint, *texts = _FUNCTION.unpack_from(record)
        return Function(fingerprint, _text(*texts[:3]), sys.intern(_text(*texts[3:])), first_line)
    if record[0] == Kind.LINE_TABLE:
        return LineTable._make((*_LINE_TABLE.unpack_from(record), record[_LINE_TABLE.size :]))
    if record[0] == Kind.EXEC:
        pid, time_ns, arguments_size, folders_size, arguments, folders = _EXEC.unpack_from(record)
        names = os.fsdecode(folders[:folders_size]).split("\0")[1:-1]
        folder = "/" + "/".join(reversed(names)) if folders_size else ""
        return Exec(pid, time_ns, os.fsdecode(arguments[:arguments_size]).split("\0")[:-1], folder)
    pid, time_ns, parent = _NOTICE.unpack_from(record)
    return Fork(pid, time_ns, parent) if record[0] == Kind.FORK else Exit(pid, time_ns)


def parse_walk(rest: bytes) -> Walk:
    *fields, entry_count = _WALK.unpack_from(rest)
    stack = _WALK.size + 8 * entry_count
    return Walk._make((*fields, words(rest[_WALK.size : stack]), rest[stack:]))


def _text(size: int, width: int, data: bytes) -> str:
    """Return the text of a CPython str. Surrogates, which no output could encode, are replaced."""
    return data[:size].decode({1: "latin-1", 2: "utf-16-le"}.get(width, "utf-32-le"), "replace")


def gnu_hash(symbol: str) -> int:
    """Return the hash by which an ELF file's `.gnu.hash` section lists a symbol."""
    value = 5381
    for letter in symbol.encode():
        value = (value * 33 + letter) & 0xFFFFFFFF
    return value
