"""Names and unwind rules from the table that Go's runtime uses for its own tracebacks (runtime/symtab.go).

Go writes no `.eh_frame`, and even a stripped program has this table.
"""

import struct
from collections.abc import Iterator

import numpy as np
from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler.cfi import uleb128
from perfsift.profiler.instructions import NO_RULE, AddressRange
from perfsift.profiler.symbols import Symbols, section_data

_FLAGS_AT = {0xFFFFFFF0: 37, 0xFFFFFFF1: 41}  # in a function's record, by the table's format: Go 1.18, and from 1.20
_HEADER = struct.Struct("I2xBxQ8xQQ16xQQ")
_FUNCTION = struct.Struct("4xI8xI")
_TOP_FRAME, _SWITCHES_STACK = 1, 2
_ARM64_QUANTUM = 4  # the size of an instruction, in which the table counts; 1 on x86-64
# A signal's handler makes up the calls of these, and pushes bytes that the table does not know of.
_ARM64_INJECTED = {"runtime.asyncPreempt": 16, "runtime.sigpanic": 16}
_TEXT_IN_MODULE = slice(176, 184)


class GoTable:
    def __init__(self, data: bytes, text: int) -> None:
        """`text` is where Go's code begins, for a table that does not say. A table that is none raises `ValueError`."""
        try:
            magic, quantum, count, own_text, self._names, self._values, self._records = _HEADER.unpack_from(data)
            self._flags_at = _FLAGS_AT[magic]
            index = np.frombuffer(data, "<u4", 2 * count + 1, self._records)
            self._starts, self._offsets = index[::2].astype(np.int64) + (own_text or text), index[1::2]
        except (struct.error, KeyError, OverflowError) as error:
            raise ValueError("not a table of Go 1.18 or later") from error
        self._data, self._quantum = data, quantum or 1

    def at(self, address: int) -> tuple[AddressRange[str], AddressRange[Rule]] | None:
        """Return the function and the unwind rule at an address, or None for code that is not Go's."""
        number = int(self._starts.searchsorted(address, "right")) - 1
        if not 0 <= number < len(self._offsets):
            return None
        start, end = self._starts[number : number + 2].tolist()
        record = self._records + int(self._offsets[number])
        try:
            name, depths = _FUNCTION.unpack_from(self._data, record)
            name += self._names
            function = AddressRange(self._data[name : self._data.index(0, name)].decode(errors="replace"), start, end)
            flags = self._data[record + self._flags_at]
            if flags & _TOP_FRAME:
                return function, AddressRange(Rule(Step.OUTERMOST), start, end)
            if depths and not flags & _SWITCHES_STACK:
                for depth, length in _runs(self._data, self._values + depths):
                    length *= self._quantum
                    if address < start + length and 0 <= depth < 1 << 30:
                        return function, AddressRange(self._rule(function.value, depth), start, start + length)
                    start += length
            return function, AddressRange(NO_RULE, min(start, address), end)
        except (struct.error, IndexError, ValueError, OverflowError):
            return None

    def _rule(self, function: str, depth: int) -> Rule:
        if self._quantum != _ARM64_QUANTUM:
            return Rule(Step.FROM_SP, depth + 8)
        size = depth + _ARM64_INJECTED.get(function, 0)
        # A function with a frame keeps the link register at the bottom of it.
        return Rule(Step.FROM_SP, size, 0, -size if depth else 0) if size < 1 << 15 else NO_RULE


def go_table(elf: ELFFile, symbols: Symbols) -> GoTable | None:
    section = elf.get_section_by_name(".gopclntab") or elf.get_section_by_name(".data.rel.ro.gopclntab")
    if not section or not (code := elf.get_section_by_name(".text")):
        return None
    stated = int.from_bytes(section_data(elf.get_section_by_name(".go.module"))[_TEXT_IN_MODULE], "little")
    text = symbols.address_of("runtime.text") or stated or code["sh_addr"]
    try:
        return GoTable(section_data(section), text)
    except ValueError:
        return None


def _runs(data: bytes, offset: int) -> Iterator[tuple[int, int]]:
    """Yield the entries of a `pcsp` table: the stack's depth, and for how many quanta of code it holds."""
    depth = -1
    while data[offset]:
        change, offset = uleb128(data, offset)
        length, offset = uleb128(data, offset)
        depth += ~(change >> 1) if change & 1 else change >> 1
        yield depth, length
