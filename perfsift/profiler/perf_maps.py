"""Names for generated code, from the file that JIT compilers write for `perf`: lines of `START SIZE name` in hex."""

import bisect
import os
import platform
import re
import stat
from contextlib import suppress
from pathlib import Path

from perfsift.core import frames
from perfsift.core.names.notations import GENERATED
from perfsift.ebpf.abi import MAX_TEXT, Rule, Step
from perfsift.profiler import procfs
from perfsift.profiler.instructions import Code

TRAMPOLINE = "py::"  # what CPython's `-X perf` puts around each call of its loop
MAX_FUNCTIONS = 200_000
MAX_READ = 16 << 20  # at a time

_LINE = re.compile(rb"^(?:0x)?([0-9a-f]{1,16}) +(?:0x)?([0-9a-f]{1,16}) +(\S.*?)\r?$", re.MULTILINE | re.IGNORECASE)
_BY_FRAME_POINTER = Rule(Step.FROM_BP, 16, -16)  # such code has no rules, and `perf` asks it to keep one
_THROUGH_TRAMPOLINE = Rule(Step.FROM_SP, 16, -16 if platform.machine() == "aarch64" else 0)  # there it saves x29


class PerfMap:
    """One process's perf map. The file only grows, and a later line replaces those that it overlaps."""

    def __init__(self, pid: int, began: float | None = None) -> None:
        """With the time at which it began, if it shared our files, the map can be read after the process has ended."""
        self._pid = pid
        self._began = began
        self._starts: list[int] = []
        self._functions: list[tuple[int, bytes]] = []  # where each ends, and its name
        self._inode = self._offset = 0

    def code_at(self, address: int) -> Code | None:
        number = bisect.bisect_right(self._starts, address) - 1
        if number < 0 or address >= self._functions[number][0]:
            return None
        name = self._functions[number][1].decode(errors="replace").strip() or frames.UNKNOWN
        rule = _THROUGH_TRAMPOLINE if name.startswith(TRAMPOLINE) else _BY_FRAME_POINTER
        return Code(frames.join_frame(name, GENERATED), rule)

    def read_new_lines(self) -> None:
        """Read what was appended.

        Anyone may write to /tmp, so the file must be the process's own, and no older than it.
        """
        path, owner, began = f"/tmp/perf-{self._pid}.map", os.geteuid(), self._began
        with suppress(OSError):
            if procfs.is_running(self._pid):
                owner, began = Path(f"/proc/{self._pid}/task").stat().st_uid, procfs.start_time(self._pid)
                path = str(procfs.perf_map(self._pid))
        if began is None:
            return
        with suppress(OSError), os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_uid in (0, owner) and status.st_mtime >= began:
                if status.st_ino != self._inode or status.st_size < self._offset:
                    self._starts, self._functions, self._inode, self._offset = [], [], status.st_ino, 0
                file.seek(self._offset)
                data = file.read(min(MAX_READ, status.st_size - self._offset))
                whole_lines = data[: data.rfind(b"\n") + 1]
                self._offset += len(whole_lines) or (len(data) == MAX_READ) * MAX_READ
                self.add(whole_lines)

    def add(self, lines: bytes) -> None:
        for line in _LINE.finditer(lines):
            start, size = int(line[1], 16), int(line[2], 16)
            first, last = bisect.bisect_left(self._starts, start), bisect.bisect_left(self._starts, start + size)
            if first and self._functions[first - 1][0] > start:
                first -= 1
            if size and (first < last or len(self._starts) < MAX_FUNCTIONS):
                self._starts[first:last] = [start]
                self._functions[first:last] = [(start + size, line[3][:MAX_TEXT])]
