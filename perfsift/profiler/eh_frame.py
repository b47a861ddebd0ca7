"""Unwind rules from `.eh_frame` (DWARF 5, section 6.4), which needs no frame pointers. pyelftools decodes them."""

import io
import struct
from functools import lru_cache
from typing import Any

import numpy as np
from elftools.dwarf.callframe import CIE, FDE, CallFrameInfo
from elftools.dwarf.structs import DWARFStructs
from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler.instructions import END_OF_MEMORY, NO_RULE, Stretch, row_at
from perfsift.profiler.symbols import section_data

MAX_FUNCTIONS = 256  # whose decoded rules are remembered, for each file; the blocks made from them are kept longer

_BP, _SP, _RETURN_ADDRESS = 6, 7, 16  # DWARF's numbers
_USUAL_INDEX = b"\x01\x1b\x03\x3b"  # version 1, with a table of 32-bit offsets from the index itself
_PLT_EXPRESSION = [0x77, 8, 0x80, 0, 0x3F, 0x1A, 0x3B, 0x2A, 0x33, 0x24, 0x22]  # sp + 8, and 8 more after the push
_IN_PLT = Rule(Step.UNKNOWN, 0)
_PLT_ENTRY, _PLT_PUSHED = 16, 11
_ENTRY_HEAD = struct.Struct("IIi")
_shared_rule = lru_cache(1024)(Rule)


class UnwindTable:
    """The rules of one ELF file. Each function's are decoded on demand, as all of libpython's take many seconds."""

    def __init__(self, elf: ELFFile) -> None:
        index, frames = elf.get_section_by_name(".eh_frame_hdr"), elf.get_section_by_name(".eh_frame")
        data, self._address = section_data(frames), frames["sh_addr"] if frames else 0
        if index and (listed := section_data(index)).startswith(_USUAL_INDEX):
            count = int.from_bytes(listed[8:12], "little")
            table = np.frombuffer(listed, "<i4", 2 * count, 12).reshape(-1, 2).astype(np.int64) + index["sh_addr"]
        else:
            table = np.array(sorted(_own_index(data)), np.int64).reshape(-1, 2) + self._address
        self._starts, self._entries = table.T.copy()
        structs = DWARFStructs(little_endian=True, dwarf_format=32, address_size=8)
        self._reader = CallFrameInfo(io.BytesIO(data), len(data), self._address, structs, for_eh_frame=True)
        self._rows = lru_cache(MAX_FUNCTIONS)(self._decode)

    def rule_at(self, address: int) -> Stretch[Rule]:
        number = int(self._starts.searchsorted(address, "right"))
        end = int(self._starts[number]) if number < len(self._starts) else END_OF_MEMORY
        if not number:
            return Stretch(NO_RULE, 0, end)
        row = row_at(*self._rows(number - 1), address, end)
        if row.value is _IN_PLT:
            return Stretch(Rule(Step.FROM_SP, 16 if address % _PLT_ENTRY >= _PLT_PUSHED else 8), address, address + 1)
        return row

    def _decode(self, number: int) -> tuple[list[int], list[Rule]]:
        start, offset = int(self._starts[number]), int(self._entries[number]) - self._address
        try:
            entry = self._reader._parse_entry_at(offset)  # the public way parses the whole section
            self._reader._entry_cache.pop(offset, None)
            if not isinstance(entry, FDE) or not isinstance(entry.cie, CIE) or entry["initial_location"] != start:
                return [start], [NO_RULE]
            if b"S" in entry.cie["augmentation"]:
                rows = [(start, Rule(Step.SIGNAL))]
            else:
                rows = [(row["pc"], _rule(row)) for row in entry.get_decoded().table]
        except Exception:  # pyelftools meets odd tables with errors of many kinds, assertions among them
            return [start], [NO_RULE]
        rows = [(start, NO_RULE), *rows, (start + entry["address_range"], NO_RULE)]
        return [address for address, _ in rows], [rule for _, rule in rows]


def _own_index(data: bytes) -> list[tuple[int, int]]:
    """Where each function begins and its entry is, from the section's start. A static program has no index."""
    found, offset = [], 0
    while offset + _ENTRY_HEAD.size <= len(data):
        length, parent, function = _ENTRY_HEAD.unpack_from(data, offset)
        if length and parent:
            found.append((offset + 8 + function, offset))
        offset += 4 + length
    return found


def _rule(row: dict[Any, Any]) -> Rule:
    end, returns, bp = row["cfa"], row.get(_RETURN_ADDRESS), row.get(_BP)
    if returns is None or returns.type == "UNDEFINED":
        return _shared_rule(Step.OUTERMOST)
    if (returns.type, returns.arg) != ("OFFSET", -8) or (bp and bp.type not in ("OFFSET", "SAME_VALUE", "UNDEFINED")):
        return NO_RULE
    if end.expr == _PLT_EXPRESSION:
        return _IN_PLT
    saved_bp = bp.arg if bp and bp.type == "OFFSET" else 0
    if end.expr or end.reg not in (_BP, _SP) or abs(end.offset) >= 1 << 31 or abs(saved_bp) >= 1 << 15:
        return NO_RULE
    return _shared_rule(Step.FROM_BP if end.reg == _BP else Step.FROM_SP, end.offset, saved_bp)
