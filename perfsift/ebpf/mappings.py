"""The kernel's log of the code that processes map, as `perf record` reads it (man 2 perf_event_open).

/proc would not do for a short program, which is gone before its samples are read.
"""

import mmap
import os
import struct
from typing import NamedTuple

from perfsift.ebpf import kernel

LOG_SIZE = 256 << 10  # for each CPU; within what any user may lock

_LOST, _COMM, _MMAP2 = 2, 3, 10
_IS_EXEC = 1 << 13
_HEAD_WORD, _TAIL_WORD = 128, 129  # of `struct perf_event_mmap_page`
_RECORD = struct.Struct("IHHI")
_TIME = struct.Struct("Q")  # ends each record
_MAPPING = struct.Struct("16xQQQ8xQ16x")


class Region(NamedTuple):
    """Executable memory."""

    start: int
    end: int
    offset: int
    inode: int
    path: str  # empty for anonymous memory


class Mapped(NamedTuple):
    time_ns: int
    pid: int
    record: bytes  # most are never needed, and so never parsed

    @property
    def region(self) -> Region:
        start, size, offset, inode = _MAPPING.unpack_from(self.record)
        path = os.fsdecode(self.record[_MAPPING.size : self.record.index(0, _MAPPING.size)])
        if path == "//anon":
            return Region(start, start + size, 0, 0, "")
        return Region(start, start + size, offset if inode else 0, inode, path.removesuffix(" (deleted)"))


class Unmapped(NamedTuple):
    """An exec has removed all code of a process."""

    time_ns: int
    pid: int


class Gap(NamedTuple):
    """The log was full."""

    time_ns: int


Entry = Mapped | Unmapped | Gap


class MappingLog:
    """The perf ring buffer of one CPU."""

    def __init__(self, cpu: int) -> None:
        self.fd = kernel.open_mapping_log(cpu, wake_at=LOG_SIZE // 4)
        try:
            self._pages = mmap.mmap(self.fd, mmap.PAGESIZE + LOG_SIZE)
        except OSError:
            os.close(self.fd)
            raise
        self._words = memoryview(self._pages).cast("Q")

    def entries(self) -> list[Entry]:
        """Return the entries since the last call."""
        head, tail = self._words[_HEAD_WORD], self._words[_TAIL_WORD]
        if head == tail:
            return []
        start = mmap.PAGESIZE + tail % LOG_SIZE
        data = self._pages[start : start + head - tail]
        data += self._pages[mmap.PAGESIZE : mmap.PAGESIZE + head - tail - len(data)]
        self._words[_TAIL_WORD] = head
        found: list[Entry] = []
        at = time_ns = 0
        while at < len(data):
            kind, flags, size, pid = _RECORD.unpack_from(data, at)
            at += size
            (time_ns,) = _TIME.unpack_from(data, at - _TIME.size)
            if kind == _MMAP2:
                found.append(Mapped(time_ns, pid, data[at - size : at]))
            elif kind == _COMM and flags & _IS_EXEC:
                found.append(Unmapped(time_ns, pid))
            elif kind == _LOST:
                found.append(Gap(time_ns))
        if len(data) > LOG_SIZE - mmap.PAGESIZE:  # the kernel tells of a loss only with the next record
            found.append(Gap(time_ns))
        return found

    def close(self) -> None:
        self._words.release()
        self._pages.close()
        os.close(self.fd)
