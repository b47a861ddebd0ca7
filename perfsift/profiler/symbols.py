"""Names for native code, from an ELF file's tables of symbols."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import Section
from numpy.typing import NDArray

from perfsift.core.names.functions import symbol_name
from perfsift.ebpf.abi import END_OF_MEMORY, MAX_TEXT
from perfsift.profiler.caches import Memo
from perfsift.profiler.instructions import AddressRange

MAX_SECTION = 256 << 20

_ELF64_SYMBOL = np.dtype(
    [("name", "<u4"), ("info", "u1"), ("other", "u1"), ("section", "<u2"), ("address", "<u8"), ("size", "<u8")]
)
_FUNCTIONS = (2, 10)  # STT_FUNC, STT_GNU_IFUNC; ARM64's mapping symbols, $x and $d, are neither


def function_name(names: bytes, start: int) -> str:
    """Return the normalised name at an offset of a string table."""
    return symbol_name(names[start : names.find(0, start)].decode(errors="replace"))[:MAX_TEXT]


def section_data(section: Section | None) -> bytes:
    """Return a section's raw bytes. pyelftools would make up or inflate as many as a damaged header asks for."""
    if not section or section["sh_type"] == "SHT_NOBITS":
        return b""
    if section["sh_size"] > MAX_SECTION:
        raise ValueError(f"one of its tables is over {MAX_SECTION >> 20} MiB")
    section.stream.seek(section["sh_offset"])
    return bytes(section.stream.read(section["sh_size"]))


class SymbolTable(NamedTuple):
    """As an array: pyelftools takes a second over libpython's symbols, which a short process does not have."""

    defined: NDArray[np.void]
    names: bytes


def symbol_table(elf: ELFFile, name: str) -> SymbolTable | None:
    section = elf.get_section_by_name(name)
    if not section or not (data := section_data(section)):
        return None
    table = np.frombuffer(data, _ELF64_SYMBOL)
    return SymbolTable(table[table["section"] != 0], section_data(elf.get_section(section["sh_link"])))


class Symbols:
    def __init__(self, tables: Sequence[SymbolTable]) -> None:
        self._names = b"".join(table.names for table in tables)
        defined = np.concatenate([np.empty(0, _ELF64_SYMBOL), *(table.defined for table in tables)])
        shifts = np.cumsum([0, *(len(table.names) for table in tables)], dtype=np.uint32)[:-1]
        defined["name"] += np.repeat(shifts, np.array([len(table.defined) for table in tables], int))
        self._defined = defined
        functions = defined[np.isin(defined["info"] & 0xF, _FUNCTIONS) & (defined["size"] > 0)]
        order = np.argsort(functions["address"])
        # As views, which give one plain int many times faster than an array does.
        self._starts, self._sizes, self._name_starts = (functions[of][order].data for of in ("address", "size", "name"))
        self._addresses = Memo(self._address_of, 64)

    def function_at(self, address: int) -> AddressRange[str]:
        """Return the function that contains the address, never merely the nearest. Between two, the name is empty."""
        starts = self._starts
        after = bisect.bisect_right(starts, address)
        end = starts[after] if after < len(starts) else END_OF_MEMORY
        if not after:
            return AddressRange("", 0, end)
        first = start = starts[after - 1]
        best = ""
        while after and starts[after := after - 1] == first:  # aliases, of which the shortest name wins
            if address >= (own_end := first + self._sizes[after]):
                start = max(start, own_end)
                continue
            name, end = function_name(self._names, self._name_starts[after]), min(end, own_end)
            if not best or (len(name), name) < (len(best), best):
                best = name
        return AddressRange(best, start, end)

    def address_of(self, name: str) -> int | None:
        return self._addresses[name]

    def _address_of(self, name: str) -> int | None:
        start, wanted = -1, name.encode() + b"\0"
        while (start := self._names.find(wanted, start + 1)) >= 0:
            if addresses := self._defined["address"][self._defined["name"] == start].tolist():
                return int(addresses[0])
        return None
