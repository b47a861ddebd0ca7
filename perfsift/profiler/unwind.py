"""Unwinds a copied x86-64 stack by `.eh_frame` (DWARF 5, section 6.4), which needs no frame pointers.

Where there is no rule the walk stops, as a guess would give frames that never ran.
"""

import io
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from elftools.dwarf.callframe import FDE, CallFrameInfo
from elftools.dwarf.structs import DWARFStructs
from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Sample

_BP, _SP, _RETURN_ADDRESS = 6, 7, 16  # DWARF's numbers
_USUAL_INDEX = b"\x01\x1b\x03\x3b"  # version 1, with a table of 32-bit offsets from the index itself
_PLT_EXPRESSION = [0x77, 8, 0x80, 0, 0x3F, 0x1A, 0x3B, 0x2A, 0x33, 0x24, 0x22]  # sp + 8, and 8 more after the push
_WORD = struct.Struct("Q")


class Rule(NamedTuple):
    """How to find the caller. A frame's end is DWARF's canonical frame address, just above the return address."""

    from_bp: bool
    end_offset: int
    saved_bp: int | None  # from the frame's end
    outermost: bool = False


class Code(NamedTuple):
    """What is known about one instruction."""

    frame: str
    rule: Rule | None


class NativeStack(NamedTuple):
    frames: list[tuple[str, int]]  # innermost first, each with the address at which it ends, or else begins
    whole: bool  # it reaches the start of the thread
    reached: int  # every frame that ends at or below this address is there


def unwind(sample: Sample, code_at: Callable[[int], Code | None]) -> NativeStack:
    def saved(address: int) -> int:
        at = address - sample.stack_start
        return _WORD.unpack_from(sample.stack, at)[0] if 0 <= at <= len(sample.stack) - 8 else 0

    frames: list[tuple[str, int]] = []
    ip, sp, bp = sample.ip, sample.sp, sample.bp
    while code := code_at(ip):
        rule = code.rule
        end = (bp if rule.from_bp else sp) + rule.end_offset if rule else sp
        if not rule or end <= sp:
            frames.append((code.frame, sp))
            break
        frames.append((code.frame, end))
        if rule.outermost:
            return NativeStack(frames, True, end)
        if rule.saved_bp is not None:
            bp = saved(end + rule.saved_bp)
        sp, ip = end, saved(end - 8) - 1  # within the call, which may be its function's last instruction
        if ip < 0:
            break
    return NativeStack(frames, False, sp)


class UnwindTable:
    """The rules of one ELF file. Each function's are decoded on demand, as all of libpython's take many seconds."""

    def __init__(self, elf: ELFFile) -> None:
        index, frames = elf.get_section_by_name(".eh_frame_hdr"), elf.get_section_by_name(".eh_frame")
        table = np.empty((0, 2), np.int64)
        self._data, self._address = (frames.data(), frames["sh_addr"]) if frames else (b"", 0)
        if index and (data := index.data()).startswith(_USUAL_INDEX):
            count = int.from_bytes(data[8:12], "little")
            table = np.frombuffer(data, "<i4", 2 * count, 12).reshape(-1, 2).astype(np.int64) + index["sh_addr"]
        self._starts, self._entries = table.T.copy()
        self._rows: dict[int, list[tuple[int, dict[Any, Any] | None]]] = {}

    def rule_at(self, address: int) -> Rule | None:
        number = int(self._starts.searchsorted(address, "right")) - 1
        if number < 0:
            return None
        if number not in self._rows:
            self._rows[number] = self._decode(int(self._entries[number]) - self._address)
        row = next((row for start, row in reversed(self._rows[number]) if start <= address), None)
        return _rule(row, address) if row else None

    def _decode(self, offset: int) -> list[tuple[int, dict[Any, Any] | None]]:
        structs = DWARFStructs(little_endian=True, dwarf_format=32, address_size=8)
        reader = CallFrameInfo(io.BytesIO(self._data), len(self._data), self._address, structs, for_eh_frame=True)
        try:
            entry = reader._parse_entry_at(offset)  # the public way parses the whole section
            if not isinstance(entry, FDE):
                return []
            rows = entry.get_decoded().table
        except Exception:  # pyelftools meets odd tables with errors of many kinds, assertions among them
            return []
        needed = ("cfa", _BP, _RETURN_ADDRESS)
        kept = [(row["pc"], {key: value for key, value in row.items() if key in needed}) for row in rows]
        return [*kept, (entry["initial_location"] + entry["address_range"], None)]


def _rule(row: dict[Any, Any], address: int) -> Rule | None:
    end, returns, bp = row["cfa"], row.get(_RETURN_ADDRESS), row.get(_BP)
    if returns is None or returns.type == "UNDEFINED":
        return Rule(False, 8, None, outermost=True)
    if (returns.type, returns.arg) != ("OFFSET", -8) or (bp and bp.type not in ("OFFSET", "SAME_VALUE", "UNDEFINED")):
        return None
    if end.expr == _PLT_EXPRESSION:
        return Rule(False, 16 if address % 16 >= 11 else 8, None)
    if end.expr or end.reg not in (_BP, _SP):
        return None
    return Rule(end.reg == _BP, end.offset, bp.arg if bp and bp.type == "OFFSET" else None)
