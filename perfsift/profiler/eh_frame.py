"""Unwind rules from `.eh_frame` (DWARF 5, section 6.4), which needs no frame pointers."""

import bisect
import struct

import numpy as np
from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import END_OF_MEMORY, Rule, Step
from perfsift.profiler import arm64_stubs, cfi
from perfsift.profiler.caches import Memo
from perfsift.profiler.instructions import NO_RULE, AddressRange, row_at
from perfsift.profiler.symbols import section_data

MAX_FUNCTIONS = 256  # whose decoded rules are remembered, for each file; the blocks made from them are kept longer

_REGISTERS = {"EM_X86_64": cfi.X86_64, "EM_AARCH64": cfi.ARM64}
_USUAL_INDEX = b"\x01\x1b\x03\x3b"  # version 1, with a table of 32-bit offsets from the index itself
_PLT_ENTRY, _PLT_PUSHED = 16, 11  # on x86-64
_FIRST_INSTRUCTIONS = 64  # bytes, which hold the calls that `_start` makes
_ENTRY_HEAD = struct.Struct("IIi")


class UnwindTable:
    """The rules of one ELF file. Each function's are decoded on demand, as few of them ever run."""

    def __init__(self, elf: ELFFile) -> None:
        if not (registers := _REGISTERS.get(elf["e_machine"])):
            raise ValueError("it is for neither x86-64 nor ARM64")
        index, frames = elf.get_section_by_name(".eh_frame_hdr"), elf.get_section_by_name(".eh_frame")
        data, self._address = section_data(frames), frames["sh_addr"] if frames else 0
        if index and (listed := section_data(index)).startswith(_USUAL_INDEX):
            count = int.from_bytes(listed[8:12], "little")
            table = np.frombuffer(listed, "<i4", 2 * count, 12).reshape(-1, 2).astype(np.int64) + index["sh_addr"]
        else:
            table = np.array(sorted(_own_index(data)), np.int64).reshape(-1, 2) + self._address
        self._starts, self._entries = (column.copy().data for column in table.T)  # views give plain ints, and faster
        self._unlisted = [*(arm64_stubs.stubs(elf) if registers is cfi.ARM64 else ()), *_first_instructions(elf)]
        self._decoder = cfi.Decoder(data, self._address, registers)
        self._rows = Memo(self._decode, MAX_FUNCTIONS)

    def rule_at(self, address: int) -> AddressRange[Rule]:
        number = bisect.bisect_right(self._starts, address)
        end = self._starts[number] if number < len(self._starts) else END_OF_MEMORY
        row = row_at(*self._rows[number - 1], address, end) if number else AddressRange(NO_RULE, 0, end)
        if row.value is cfi.IN_PLT:
            return AddressRange(
                Rule(Step.FROM_SP, 16 if address % _PLT_ENTRY >= _PLT_PUSHED else 8), address, address + 1
            )
        for stub in self._unlisted if row.value is NO_RULE else ():
            if stub.start <= address < stub.end:
                return AddressRange(stub.value, max(stub.start, row.start), min(stub.end, row.end))
            row = row._replace(end=min(row.end, stub.start)) if address < stub.start else row._replace(start=address)
        return row

    def _decode(self, number: int) -> cfi.Rows:
        return self._decoder.rows(self._entries[number] - self._address, self._starts[number])


def _own_index(data: bytes) -> list[tuple[int, int]]:
    """Return the offsets of each function and its FDE, for a static program, which has no `.eh_frame_hdr`."""
    found, offset = [], 0
    while offset + _ENTRY_HEAD.size <= len(data):
        length, parent, function = _ENTRY_HEAD.unpack_from(data, offset)
        if length and parent:
            found.append((offset + 8 + function, offset))
        offset += 4 + length
    return found


def _first_instructions(elf: ELFFile) -> list[AddressRange[Rule]]:
    """Return a rule that ends the stack at the entry point, for which glibc's dynamic linker on x86-64 has none."""
    entry, text = elf["e_entry"], elf.get_section_by_name(".text")
    is_default = text and entry == text["sh_addr"] and not elf.get_section_by_name(".interp")  # in many a library
    return [AddressRange(Rule(Step.OUTERMOST), entry, entry + _FIRST_INSTRUCTIONS)] if entry and not is_default else []
