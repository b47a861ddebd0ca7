"""What user space knows about the program that one process runs."""

import bisect
import copy
import math
import time
from dataclasses import replace

from perfsift import frames
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries, Binary
from perfsift.profiler.cpython import Python, find_python
from perfsift.profiler.paths import View, view_of
from perfsift.profiler.procfs import Region
from perfsift.profiler.symbols import library_name
from perfsift.profiler.unwind import Code

REREAD_NS = 5 * 10**9  # a library may have been unloaded, and another put in its place


class Process:
    def __init__(self, pid: int, exec_id: int, binaries: Binaries) -> None:
        self.pid = pid
        self.exec_id = exec_id
        self.python: Python | None = None
        self.view = View()
        self._binaries = binaries
        self._regions: list[Region] = []
        self._starts: list[int] = []
        self._files: dict[Region, tuple[Binary, int] | None] = {}
        self._read_ns = -math.inf
        self._sample_ns = 0

    def fork(self, pid: int) -> "Process":
        child = copy.copy(self)
        child.pid, child._files = pid, dict(self._files)
        child.view = replace(self.view, root=self.view.root and f"/proc/{pid}/root")
        return child

    def prepare_for(self, sample_ns: int) -> None:
        """Reads /proc again if what is known may be too old for a sample of that time."""
        self._sample_ns = sample_ns
        if sample_ns - self._read_ns > REREAD_NS:
            self._read()

    def code_at(self, address: int) -> Code | None:
        region = self._region_at(address)
        if not region and self._sample_ns > self._read_ns:
            self._read()
            region = self._region_at(address)
        if not region:
            return None
        if region not in self._files:
            binary = self._binaries.open(self.pid, region)
            shift = binary.shift(region) if binary else None
            self._files[region] = (binary, shift) if binary and shift is not None else None
        if file := self._files[region]:
            return file[0].code_at(address - file[1])
        return Code(frames.join_frame(frames.UNKNOWN, library_name(region.path) if region.inode else ""), None)

    def _region_at(self, address: int) -> Region | None:
        number = bisect.bisect_right(self._starts, address) - 1
        return self._regions[number] if number >= 0 and address < self._regions[number].end else None

    def _read(self) -> None:
        self._read_ns = time.monotonic_ns()
        view = view_of(self.pid)
        if not (regions := procfs.regions(self.pid)):  # it has ended, and its last samples need what was known
            return
        self._regions, self._starts = regions, [region.start for region in regions]
        self.view = replace(view, homes=self.view.homes) if self.python else view  # a server may rewrite its arguments
        self._files = {region: self._files[region] for region in regions if region in self._files}
        self.python = self.python or find_python(self.pid, regions, self._binaries)
