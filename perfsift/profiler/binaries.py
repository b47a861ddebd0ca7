"""The executables and libraries that processes have mapped, read once however many processes share them."""

import ctypes
import io
import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from elftools.elf.elffile import ELFFile

from perfsift.core import frames
from perfsift.core.names.files import library_name
from perfsift.ebpf.abi import BLOCK_BITS, END_OF_MEMORY, file_key
from perfsift.ebpf.mappings import Region
from perfsift.profiler import procfs, v8
from perfsift.profiler.caches import LruCache, Memo
from perfsift.profiler.debug_files import stripped_symbols
from perfsift.profiler.eh_frame import UnwindTable
from perfsift.profiler.golang import go_table
from perfsift.profiler.instructions import NO_RULE, AddressRange, Code
from perfsift.profiler.layouts import PUBLISHED_BYTES
from perfsift.profiler.symbols import Symbols, section_data, symbol_table

MAX_BINARIES = 256
MAX_BLOCKS = 4096  # remembered for each binary
VDSO = "[vdso]"

_BLOCK = 1 << BLOCK_BITS
_ELF_MAGIC = b"\x7fELF"


class Block(NamedTuple):
    """An aligned block of code, as the BPF map holds it. `table` has each byte's index in `codes`."""

    table: bytes
    codes: tuple[Code, ...]


class Binary:
    """An ELF file. Its addresses are those that it was linked for."""

    def __init__(self, stream: BinaryIO, path: str, root: str = "") -> None:
        elf = ELFFile(stream)
        if elf.elfclass != 64:
            raise ValueError("it is not a 64-bit file")
        self.library = library_name(path)
        full_table = symbol_table(elf, ".symtab")
        tables = [full_table] if full_table else [symbol_table(elf, ".dynsym"), stripped_symbols(elf, path, root)]
        self.symbols = Symbols([table for table in tables if table])
        self._rules = UnwindTable(elf)
        self._go = go_table(elf, self.symbols)
        self.v8 = v8.builtins_of(elf, self.symbols)
        segments = list(elf.iter_segments("PT_LOAD"))
        self._code = [(s["p_offset"], s["p_filesz"], s["p_vaddr"]) for s in segments if s["p_flags"] & 1]
        self.is_python = bool(self.symbols.address_of("Py_IsInitialized"))
        self.variables: dict[str, bytes] = {}  # the first bytes of the variables that identify the build
        for name in ("Py_Version", "_PyRuntime") if self.is_python else ():
            if address := self.symbols.address_of(name):
                for offset in elf.address_offsets(address):
                    stream.seek(offset)
                    self.variables[name] = stream.read(PUBLISHED_BYTES)
        dynamic = elf.get_section_by_name(".dynamic") if self.is_python else None
        self.file_key = file_key(dynamic["sh_addr"], section_data(dynamic)) if dynamic else 0
        self._blocks: Memo[int, Block] = Memo(lambda number: self.read_block(number << BLOCK_BITS), MAX_BLOCKS)

    def shift(self, region: Region) -> int | None:
        """Return the load bias: what the process adds to this file's addresses."""
        for offset, size, address in self._code:
            if offset < region.offset + region.end - region.start and region.offset < offset + size:
                return int(region.start - region.offset + offset - address)
        return None

    def block_at(self, address: int) -> Block:
        return self._blocks[address % END_OF_MEMORY >> BLOCK_BITS]  # damaged headers can shift it out of range

    def code_at(self, address: int) -> Code:
        block = self.block_at(address)
        return block.codes[block.table[address % _BLOCK]]

    def read_block(self, start: int) -> Block:
        """Return the block that begins at `start`, bypassing the cache."""
        start %= END_OF_MEMORY
        rule_numbers = bytearray()
        codes: dict[Code, int] = {}
        function, name, frame = AddressRange("", 0, 0), None, ""
        while (address := start + len(rule_numbers)) < start + _BLOCK:
            if self._go and (in_go := self._go.at(address)):
                function, row = in_go
            else:
                function = function if address < function.end else self.symbols.function_at(address)
                row = self._rules.rule_at(address)
            if function.value != name:
                name = function.value
                frame = sys.intern(frames.join_frame(name or frames.UNKNOWN, self.library))
            code, end = Code(frame, row.value), min(function.end, row.end, start + _BLOCK)
            if self.v8 and row.value is NO_RULE and v8.may_be_builtin(function.value):
                row = self.v8.rule_at(function, address)
                code, end = Code(v8.BUILTIN, row.value), min(end, row.end)
            rule_numbers += bytes([codes.setdefault(code, len(codes))]) * max(1, end - address)
        return Block(bytes(rule_numbers), tuple(codes))


class Binaries:
    def __init__(self, on_python: Callable[[Binary], None] | None = None) -> None:
        self._on_python = on_python
        self._known: LruCache[object, Binary | None] = LruCache(MAX_BINARIES)
        self.unsupported: dict[str, str] = {}  # files and processes, each with what to tell the user

    def open(self, pid: int, region: Region, root: str | None = None) -> Binary | None:
        """Return the file behind a region, also if it is in a container, has been replaced, or its process has ended.

        `root` is where we see the process's root folder, if that is known.
        """
        if region.path == VDSO:
            if VDSO not in self._known:
                self._known[VDSO] = self.parse(_own_vdso(), VDSO)
            return self._known[VDSO]
        if not region.path.startswith("/"):
            return None
        mapped = f"/proc/{pid}/map_files/{region.start:x}-{region.end:x}"
        was_refused = False
        own_root = f"/proc/{pid}/root"
        for path in ((own_root if root is None else root) + region.path, own_root + region.path, mapped, region.path):
            try:
                status = os.stat(path)  # noqa: PTH116 (each short program comes here, and pathlib is slow)
                if status.st_ino == region.inode and stat.S_ISREG(status.st_mode):
                    return self._read(path, status, region.path, root or own_root)
            except OSError as error:
                was_refused |= isinstance(error, PermissionError) and path != mapped  # which few may ever open
        if was_refused and procfs.is_running(pid):
            self.note_forbidden(region.path, "this file")
        return None

    def preload(self, path: str) -> None:
        """Reads a file that is about to be mapped."""
        with suppress(OSError):
            real = Path(path).resolve()
            self._read(path, real.stat(), str(real), "")

    def _read(self, path: str, status: os.stat_result, name: str, root: str) -> Binary | None:
        key = (status.st_dev, status.st_ino, status.st_mtime_ns)
        if key not in self._known:
            with Path(path).open("rb") as stream:
                binary = self._known[key] = self.parse(stream, name, root)
            if binary and binary.is_python and self._on_python:
                self._on_python(binary)
        return self._known[key]

    def parse(self, stream: BinaryIO, path: str, root: str = "") -> Binary | None:
        if stream.read(len(_ELF_MAGIC)) != _ELF_MAGIC:  # JIT compilers map files of their own as code
            return None
        try:
            return Binary(stream, path, root)
        except Exception as error:  # those of pyelftools are of many kinds
            self.note_unsupported(path, f"its tables cannot be read ({error}), so its code has no names")
            return None

    def note_forbidden(self, place: str, what: str) -> None:
        remedy = "run as root, or with CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH"
        self.note_unsupported(place, f"perfsift may not read {what}, so its code has no names; {remedy}")

    def note_unsupported(self, place: str, why: str) -> None:
        if len(self.unsupported) < MAX_BINARIES:
            self.unsupported[place] = why


def _own_vdso() -> BinaryIO:
    """Return this process's vDSO, which the kernel gives to every 64-bit process."""
    regions = [region for region in procfs.regions(os.getpid()) if region.path == VDSO]
    return io.BytesIO(b"".join(ctypes.string_at(region.start, region.end - region.start) for region in regions))
