"""What user space knows about the program that one process runs."""

import bisect
import copy
import time
from collections.abc import Sequence
from dataclasses import replace

from perfsift import frames
from perfsift.profiler import procfs
from perfsift.profiler.binaries import VDSO, Binaries, Binary
from perfsift.profiler.cpython import Python, find_python
from perfsift.profiler.instructions import END_OF_MEMORY, NO_RULE, Code
from perfsift.profiler.paths import View, view_of
from perfsift.profiler.perf_maps import PerfMap
from perfsift.profiler.procfs import Region
from perfsift.profiler.symbols import library_name

REREAD_NS = 10 * 10**9  # a library may have been unloaded, and another put in its place
MAX_REMEMBERED = 32768


class Process:
    def __init__(self, pid: int, exec_id: int, binaries: Binaries) -> None:
        self.pid = pid
        self.exec_id = exec_id
        self.python: Python | None = None
        self.view = View()
        # Processes that see the same files at the same addresses, as forks do, have one space. They share the rules
        # that the kernel was taught, and the two memories below.
        self.space = 0
        self._taught: set[int] = set()
        self._frames: dict[int, str] = {}
        self._binaries = binaries
        self._regions: list[Region] = []
        self._starts: list[int] = []
        self._files: dict[Region, tuple[Binary, int] | None] = {}
        self._perf_map: PerfMap | None = None
        self._read_ns = self._perf_map_ns = -REREAD_NS
        self._sample_ns = 0

    def fork(self, pid: int) -> "Process":
        child = copy.copy(self)
        child.pid, child._files, child._perf_map = pid, dict(self._files), None
        child.view = replace(self.view, root=self.view.root and f"/proc/{pid}/root")
        return child

    def prepare_for(self, sample_ns: int) -> None:
        """Reads /proc again if what is known may be too old for a sample of that time."""
        self._sample_ns = sample_ns
        if sample_ns - self._read_ns > REREAD_NS:
            self._read()

    def frames_at(self, addresses: Sequence[int]) -> list[str]:
        """For the addresses that the kernel was taught to give for functions."""
        try:
            return list(map(self._frames.__getitem__, addresses))
        except KeyError:
            found = [code.frame if (code := self.code_at(address)) else frames.UNKNOWN for address in addresses]
            if len(self._frames) > MAX_REMEMBERED:
                self._frames.clear()
            if frames.UNKNOWN not in found:
                self._frames.update(zip(addresses, found, strict=True))
            return found

    def is_news(self, block_key: int) -> bool:
        """Whether the kernel has yet to be taught this. From now on it counts as taught."""
        if block_key in self._taught:
            return False
        if len(self._taught) > MAX_REMEMBERED:
            self._taught.clear()
        self._taught.add(block_key)
        return True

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
            if binary and binary.is_python and not self.python:  # built into a library of another name
                self._read()
        if file := self._files.get(region):
            return file[0].code_at(address - file[1])
        library = library_name(region.path) if region.inode else ""
        return self._generated_code_at(address) or Code(frames.join_frame(frames.UNKNOWN, library), NO_RULE)

    def table_at(self, address: int) -> bytes | None:
        """What the kernel can be taught about an address that `code_at` knew. Generated code may yet change."""
        file = self._files.get(region) if (region := self._region_at(address)) else None
        return file[0].block_at(address - file[1]).table if file else None

    def _generated_code_at(self, address: int) -> Code | None:
        if not self._perf_map or self._sample_ns > self._perf_map_ns:
            self._perf_map, self._perf_map_ns = self._perf_map or PerfMap(self.pid), time.monotonic_ns()
            self._perf_map.read_on()
        return self._perf_map.code_at(address)

    def _region_at(self, address: int) -> Region | None:
        number = bisect.bisect_right(self._starts, address) - 1
        return self._regions[number] if number >= 0 and address < self._regions[number].end else None

    def _read(self) -> None:
        self._read_ns = time.monotonic_ns()
        view = view_of(self.pid)
        if not (regions := procfs.regions(self.pid)):  # it has ended, and its last samples need what was known
            if procfs.is_forbidden(self.pid):
                self._binaries.note_forbidden(f"process {self.pid}", "its memory map")
            return
        self._regions, self._starts = regions, [region.start for region in regions]
        self.view = replace(view, homes=self.view.homes) if self.python else view  # a server may rewrite its arguments
        self._files = {region: self._files[region] for region in regions if region in self._files}
        suspects = [region for region, file in self._files.items() if file and file[0].is_python]
        self.python = self.python or find_python(self.pid, regions, self._binaries, suspects)
        space = hash((self.view, self.python, *(region for region in regions if region.inode or region.path == VDSO)))
        if (space := space % END_OF_MEMORY) != self.space:
            self.space, self._taught, self._frames = space, set(), {}
