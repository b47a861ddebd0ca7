"""The executables and libraries that processes have mapped, read once however many processes share them."""

import ctypes
import io
import os
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from elftools.elf.elffile import ELFFile

from perfsift import frames
from perfsift.profiler import procfs
from perfsift.profiler.bounded import Bounded
from perfsift.profiler.procfs import Region
from perfsift.profiler.symbols import Symbols, library_name
from perfsift.profiler.unwind import Code, UnwindTable

MAX_BINARIES = 256
MAX_ADDRESSES = 16384  # remembered for each binary
VDSO = "[vdso]"


class Binary:
    """An ELF file. Its addresses are those that it was linked for."""

    def __init__(self, stream: BinaryIO, path: str) -> None:
        elf = ELFFile(stream)
        if elf.elfclass != 64:
            raise ValueError("not a 64-bit file")
        self.library = library_name(path)
        self.symbols = Symbols(elf)
        self._table = UnwindTable(elf)
        segments = list(elf.iter_segments("PT_LOAD"))
        self._code = [(s["p_offset"], s["p_filesz"], s["p_vaddr"]) for s in segments if s["p_flags"] & 1]
        self.python_version: int | None = None  # PY_VERSION_HEX, which CPython exports from 3.11
        if address := self.symbols.address_of("Py_Version"):
            for offset in elf.address_offsets(address):
                stream.seek(offset)
                self.python_version = int.from_bytes(stream.read(4), "little")
        self.code_at = lru_cache(MAX_ADDRESSES)(self._code_at)

    def shift(self, region: Region) -> int | None:
        """What the process adds to this file's addresses."""
        for offset, size, address in self._code:
            if offset < region.offset + region.end - region.start and region.offset < offset + size:
                return int(region.start - region.offset + offset - address)
        return None

    def _code_at(self, address: int) -> Code:
        name = self.symbols.function_at(address) or frames.UNKNOWN
        return Code(frames.join_frame(name, self.library), self._table.rule_at(address))


class Binaries:
    def __init__(self) -> None:
        self._known: Bounded[object, Binary | None] = Bounded(MAX_BINARIES)

    def open(self, pid: int, region: Region) -> Binary | None:
        """The file behind a region, also if it is in a container, has been replaced, or its process has ended."""
        if region.path == VDSO:
            if VDSO not in self._known:
                self._known[VDSO] = _parse(_own_vdso(), VDSO)
            return self._known[VDSO]
        if not region.path.startswith("/"):
            return None
        mapped = f"/proc/{pid}/map_files/{region.start:x}-{region.end:x}"
        for path in map(Path, (f"/proc/{pid}/root{region.path}", mapped, region.path)):
            try:
                status = path.stat()
                if status.st_ino != region.inode or not path.is_file():
                    continue
                key = (status.st_dev, status.st_ino, status.st_mtime_ns)
                if key not in self._known:
                    with path.open("rb") as stream:
                        self._known[key] = _parse(stream, region.path)
                return self._known[key]
            except OSError:
                continue
        return None


def _parse(stream: BinaryIO, path: str) -> Binary | None:
    try:
        return Binary(stream, path)
    except Exception:  # anything may be mapped as code, and pyelftools' errors are of many kinds
        return None


def _own_vdso() -> BinaryIO:
    """The kernel gives every 64-bit process the same one."""
    own = [region for region in procfs.regions(os.getpid()) if region.path == VDSO]
    return io.BytesIO(b"".join(ctypes.string_at(region.start, region.end - region.start) for region in own))
