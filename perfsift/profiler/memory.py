"""Reads variables of a running process. It needs no file, so containers and replaced libraries make no difference."""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from perfsift.ebpf.abi import gnu_hash
from perfsift.profiler import procfs

_FILE_START = re.compile(r"^([0-9a-f]+)-\S+ \S+ 0+ \S+ \d+ +(/.*?)(?: \(deleted\))?$", re.MULTILINE)
_PT_LOAD, _PT_DYNAMIC = 1, 2
_DT_STRTAB, _DT_SYMTAB, _DT_GNU_HASH = 5, 6, 0x6FFFFEF5
# The process can write anything there.
_MOST_SEGMENTS, _MOST_TAGS, _LONGEST_CHAIN, _MOST_FILES = 64, 256, 256, 8


class Variable(NamedTuple):
    address: int
    size: int


class Memory:
    """Of a 64-bit process. What is not mapped reads as zeros."""

    def __init__(self, pid: int, descriptor: int) -> None:
        self._pid, self._descriptor = pid, descriptor

    def read(self, address: int, size: int) -> bytes:
        try:
            return os.pread(self._descriptor, size, address).ljust(size, b"\0")
        except (OSError, OverflowError):
            return bytes(size)

    def numbers(self, address: int, layout: str) -> tuple[int, ...]:
        return struct.unpack(f"<{layout}", self.read(address, struct.calcsize(f"<{layout}")))

    def variable(self, name: str, libraries: tuple[str, ...]) -> Variable | None:
        """Return an exported variable of the program or of the libraries with these prefixes, from their GNU hash
        tables.
        """
        program, files = procfs.link(self._pid, "exe"), _FILE_START.findall(procfs.read(self._pid, "maps"))
        starts = [start for start, path in files if path == program]
        starts += [start for start, path in files if path.rpartition("/")[2].startswith(libraries)]
        return next(filter(None, (self._exported(int(start, 16), name) for start in starts[:_MOST_FILES])), None)

    def _exported(self, start: int, name: str) -> Variable | None:
        shift, tags = self._dynamic_section(start)
        # glibc shifts these addresses in place, and musl does not.
        table, symbols, names = (
            address if (address := tags.get(tag, 0)) >= start else address + shift
            for tag in (_DT_GNU_HASH, _DT_SYMTAB, _DT_STRTAB)
        )
        buckets, first_hashed, bloom_words = self.numbers(table, "3I")
        if _DT_GNU_HASH not in tags or not buckets:
            return None
        table += 16 + 8 * bloom_words
        [first] = self.numbers(table + 4 * (gnu_hash(name) % buckets), "I")
        for number in range(first, first + _LONGEST_CHAIN) if first else ():
            name_at, section, address, size = self.numbers(symbols + 24 * number, "I2xHQQ")
            if section and self.read(names + name_at, len(name) + 1) == f"{name}\0".encode():
                return Variable(address + shift, size)
            if self.numbers(table + 4 * (buckets + number - first_hashed), "I")[0] & 1:  # the chain's last
                break
        return None

    def _dynamic_section(self, start: int) -> tuple[int, dict[int, int]]:
        """Return the load bias of the ELF file that is mapped at `start`, and the tags of its dynamic section."""
        if self.read(start, 5) != b"\x7fELF\x02":
            return 0, {}
        headers, count = self.numbers(start, "32xQ16xH")
        segments = [self.numbers(start + headers + 56 * at, "I4xQQ") for at in range(min(count, _MOST_SEGMENTS))]
        shift = start - next((address - offset for kind, offset, address in segments if kind == _PT_LOAD), 0)
        section = next((address + shift for kind, _, address in segments if kind == _PT_DYNAMIC), 0)
        words = self.numbers(section, f"{2 * _MOST_TAGS}Q")
        tags = (*words[::2], 0)
        return shift, dict(zip(tags[: tags.index(0)], words[1::2], strict=False))


@contextmanager
def memory_of(pid: int) -> Iterator[Memory]:
    """Open a process's memory. It reads as zeros if the process has ended or is not ours to trace."""
    try:
        descriptor = os.open(f"/proc/{pid}/mem", os.O_RDONLY)
    except OSError:
        descriptor = -1
    try:
        yield Memory(pid, descriptor)
    finally:
        if descriptor >= 0:
            os.close(descriptor)
