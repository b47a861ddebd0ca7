"""What the sampler must know of V8, the engine of Node: its builtins, and the flags that name compiled JavaScript.

Builtins are machine code that V8 makes at build time, so they have no unwind rules. Whether a call has one on its
stack depends on how far its caller has been optimised, so they are left out, and count as that caller's own work.
"""

import bisect
import re

from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler import process_titles, procfs
from perfsift.profiler.instructions import AddressRange
from perfsift.profiler.symbols import Symbols

BUILTIN = "[V8 builtin]"  # the frame of each, until the stack is named
FLAGS = ("--perf-basic-prof", "--interpreted-frames-native-stack")

_EXPORTED = "_ZN2v87Isolate10GetCurrentEv"  # which stripping leaves
_FIRST_BUILTIN = "v8_Default_embedded_blob_code_"
_MOST_BYTES = 4 << 20  # they take 1.7 MB in Node 20
_PROLOGUE = bytes.fromhex("55 48 89 e5")  # push rbp; mov rbp, rsp
_WITHOUT_FRAME, _AFTER_PUSH, _WITH_FRAME = Rule(Step.FROM_SP), Rule(Step.FROM_SP, 16, -16), Rule(Step.FROM_BP, 16, -16)


class Builtins:
    """Many have no frame, or make one only on their slow path. The frame pointer alone would then skip their caller."""

    def __init__(self, elf: ELFFile, symbols: Symbols) -> None:
        self._prologues: list[int] = []
        if elf["e_machine"] == "EM_X86_64" and (first := symbols.address_of(_FIRST_BUILTIN)):
            for offset in elf.address_offsets(first):
                elf.stream.seek(offset)
                code = elf.stream.read(_MOST_BYTES)
                self._prologues = [first + found.start() for found in re.finditer(_PROLOGUE, code)]

    def rule_at(self, function: AddressRange[str], address: int) -> AddressRange[Rule]:
        number = bisect.bisect_left(self._prologues, function.start)
        if not function.value or number == len(self._prologues):
            return AddressRange(_WITH_FRAME, address, function.end)
        prologue = self._prologues[number]  # a later builtin's, if this has none
        if address <= prologue:
            return AddressRange(_WITHOUT_FRAME, address, prologue + 1)
        if address < prologue + len(_PROLOGUE):
            return AddressRange(_AFTER_PUSH, address, prologue + len(_PROLOGUE))
        return AddressRange(_WITH_FRAME, address, function.end)


def builtins_of(elf: ELFFile, symbols: Symbols) -> Builtins | None:
    return Builtins(elf, symbols) if symbols.address_of(_EXPORTED) else None


def may_be_builtin(name: str) -> bool:
    """Whether code of this name is one, given that it has no rule. A stripped file names none of them."""
    return not name or name.startswith("Builtins_")


def is_node(pid: int) -> bool:
    return procfs.link(pid, "exe").rpartition("/")[2] in ("node", "nodejs")


def missing_flags(pid: int) -> list[str]:
    """Return the `FLAGS` that a Node process was started without."""
    arguments = procfs.arguments(pid)
    words = [*arguments, *process_titles.environment(pid).get("NODE_OPTIONS", "").split()]
    given = [word.replace("_", "-").removesuffix("-only-functions") for word in words]
    has_title = not any(arguments[1:])  # `process.title` wipes the arguments, and then only the map tells
    if not arguments or (has_title and procfs.perf_map(pid).exists()):
        return []
    return [flag for flag in FLAGS if flag not in given]


def remedy(flags: list[str]) -> str:
    return f"Restart it with `{' '.join(flags)}`, on its command line or in NODE_OPTIONS."
