"""Names for native code that stay the same when a library is rebuilt, upgraded or moved."""

import re

import numpy as np
from elftools.elf.elffile import ELFFile

_ELF64_SYMBOL = np.dtype(
    [("name", "<u4"), ("info", "u1"), ("other", "u1"), ("section", "<u2"), ("address", "<u8"), ("size", "<u8")]
)
_FUNCTIONS = (2, 10)  # STT_FUNC, STT_GNU_IFUNC
_COMPILER_SUFFIX = re.compile(r"(\.(cold|part|isra|constprop|lto_priv|llvm|localalias|\d+))+$|@.*")
_LIBRARY_VERSION = re.compile(
    r"""(?<=\.so)(\.\w+)+$                      # libz.so.1.2.13
      | \.(cpython-[^.]+|abi3)(?=\.so)          # zlib.cpython-311-x86_64-linux-gnu.so
      | (?<!x86)-([0-9a-f]{8}|r?v?\d)[\w.-]*?(?=\.so|$)  # libc-2.31.so, libgfortran-040039e1.so
      | (?<=python)\d[\d.]*?[dmt]*(?=\.so|$)    # libpython3.11.so, python3.11
    """,
    re.VERBOSE,
)


def library_name(path: str) -> str:
    """The file's name without its versions."""
    name = path.rpartition("/")[2].encode(errors="replace").decode()
    return _LIBRARY_VERSION.sub("", name) or name


class Symbols:
    """The symbol table of an ELF file, or the dynamic one where that is stripped."""

    def __init__(self, elf: ELFFile) -> None:
        # As arrays: pyelftools takes a second over libpython's symbols, which a short process does not have.
        section = elf.get_section_by_name(".symtab") or elf.get_section_by_name(".dynsym")
        table = np.frombuffer(section.data() if section else b"", _ELF64_SYMBOL)
        self._names: bytes = elf.get_section(section["sh_link"]).data() if section else b""
        self._defined = table[table["section"] != 0]
        functions = self._defined[np.isin(self._defined["info"] & 0xF, _FUNCTIONS) & (self._defined["size"] > 0)]
        self._functions = functions[np.argsort(functions["address"])]
        self._starts = np.ascontiguousarray(self._functions["address"])

    def function_at(self, address: int) -> str | None:
        """The function that holds the address; never merely the nearest one."""
        end = int(self._starts.searchsorted(np.uint64(address), "right"))
        if not end:
            return None
        aliases = self._functions[self._starts.searchsorted(self._starts[end - 1]) : end].tolist()
        names = [self._name(name) for name, *_, start, size in aliases if address < start + size]
        return min(names, key=lambda name: (len(name), name), default=None)

    def address_of(self, name: str) -> int | None:
        start, wanted = -1, name.encode() + b"\0"
        while (start := self._names.find(wanted, start + 1)) >= 0:
            if addresses := self._defined["address"][self._defined["name"] == start].tolist():
                return int(addresses[0])
        return None

    def _name(self, start: int) -> str:
        name = self._names[start : self._names.find(0, start)].decode(errors="replace")
        return _COMPILER_SUFFIX.sub("", name)
