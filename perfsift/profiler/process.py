"""What user space knows about the program that one process runs."""

import bisect
import copy
import time
from operator import attrgetter

from perfsift.core import frames
from perfsift.core.names.files import library_name
from perfsift.ebpf.abi import Exec
from perfsift.ebpf.mappings import Mapped, Region
from perfsift.profiler import procfs, v8
from perfsift.profiler.binaries import Binaries, Binary
from perfsift.profiler.cpython import Python, find_python
from perfsift.profiler.instructions import NO_RULE, Code
from perfsift.profiler.paths import View, view_after_exec, view_of
from perfsift.profiler.perf_maps import PerfMap

MAX_REMEMBERED = 4096
YOUNG_NS = 100_000_000
MAX_REUSED = 64
MAX_REGIONS = 8192  # the log does not tell of code that is unmapped, so a JIT compiler's would pile up

File = tuple[Binary, int]  # with what the process adds to its addresses

_start_of = attrgetter("start")


class Process:
    """A process's mappings, from the kernel's log of them and from /proc for those that came before."""

    def __init__(self, pid: int, binaries: Binaries, inherited: View | None = None) -> None:
        self.pid = pid
        self.space = 0  # what the kernel was last told
        self.stale_space = -1  # one that still has a library whose place another has taken
        self.registered_ns = 0
        self.has_changed = True  # since then
        self.has_ended = False
        self._binaries = binaries
        self._inherited = inherited or View()
        self._exec: Exec | None = None
        self._view: View | None = None
        self._python: Python | None = None
        self._log: list[Mapped] = []
        self._regions: list[Region] = []
        self._files: dict[Region, File | None] = {}
        self._reused: frozenset[tuple[int, int]] = frozenset()  # where a library has taken the place of another
        self._codes: dict[int, Code] = {}
        self._perf_map: PerfMap | None = None
        self._perf_map_ns = 0

    def fork(self, pid: int) -> "Process":
        child = copy.copy(self)
        child.pid, child.has_ended, child._perf_map, child._codes = pid, False, None, {}
        child._log, child._regions, child._files = self._log.copy(), self._regions.copy(), self._files.copy()
        child._view = self.view().shared_with(pid)
        return child

    def emptied(self) -> "Process":
        """Return the same process without mappings, as an exec begins."""
        return Process(self.pid, self._binaries, self._view or self._inherited)

    def note_exec(self, event: Exec) -> None:
        self._exec, self._view = event, None

    def note_mapping(self, mapped: Mapped) -> None:
        self._log.append(mapped)
        if len(self._log) + len(self._regions) > MAX_REGIONS:
            self.read_regions()
            self._apply_log()

    def read_regions(self) -> None:
        """Read the mappings from /proc. If the process has ended, keep the known ones for its last samples."""
        if regions := procfs.regions(self.pid):
            self._regions, self._log, self._codes, self.has_changed = regions, [], {}, True
            self._files = {region: self._files[region] for region in regions if region in self._files}
        elif procfs.is_forbidden(self.pid):
            self._binaries.note_forbidden(f"process {self.pid}", "its memory map")

    def catch_up(self) -> bool:
        """Apply the logged mappings, and return whether the BPF maps need an update."""
        if self._log:
            self._apply_log()
        return self.has_changed

    def is_young(self, time_ns: int) -> bool:
        """Return whether it began so recently that it may end before loading its unwind rules pays off."""
        return bool(self._exec and time_ns - self._exec.time_ns < YOUNG_NS)

    def view(self) -> View:
        if not self._view:
            if self._exec:
                self._view = view_after_exec(self._exec, self._inherited, None if self.has_ended else self.pid)
            else:
                self._view = view_of(self.pid)
        return self._view

    def find_python(self) -> Python | None:
        if not self._python:
            suspects = [region for region, (binary, _) in self.files().items() if binary.is_python]
            self._python = python = find_python(self.pid, self._regions, self._binaries, suspects)
            if python and python.unsupported:
                why = f"{python.unsupported}, so it gives native stacks only"
                self._binaries.note_unsupported(f"CPython {python.version} ({python.path})", why)
        return self._python

    def files(self) -> dict[Region, File]:
        """Return the mapped files in which a sample has fallen."""
        return {region: file for region, file in self._files.items() if file}

    def stable_files(self) -> dict[Region, File]:
        """Return `files` without those at reused addresses, where the BPF maps would be updated too late."""
        return {region: file for region, file in self.files().items() if not self._is_reused(region)}

    def file_at(self, address: int) -> File | None:
        return self._files.get(region) if (region := self._region_at(address)) else None

    def code_at(self, address: int) -> Code | None:
        if code := self._codes.get(address):
            return code
        if not (region := self._region_at(address)):
            return None
        if region not in self._files:
            binary = self._binaries.open(self.pid, region, self.view().reachable_root())
            shift = binary.shift(region) if binary else None
            self._files[region] = (binary, shift) if binary and shift is not None else None
            self.has_changed |= shift is not None
            if binary and binary.v8 and v8.is_node(self.pid) and (flags := v8.missing_flags(self.pid)):
                why = f"its JavaScript functions are not all seen. {v8.remedy(flags)}"
                self._binaries.note_unsupported(f"Node without {' '.join(flags)}", why)
        if file := self._files[region]:
            if len(self._codes) >= MAX_REMEMBERED:
                self._codes.clear()
            code = self._codes[address] = file[0].code_at(address - file[1])
            return code
        library = library_name(region.path) if region.inode else ""
        return self._generated_code_at(address) or Code(frames.join_frame(frames.UNKNOWN, library), NO_RULE)

    def expect_generated_code(self, sample_ns: int) -> None:
        """Read the perf map's new lines, if it may be too old for a sample of that time."""
        if self._perf_map and sample_ns > self._perf_map_ns:
            self._perf_map_ns = time.monotonic_ns()
            self._perf_map.read_new_lines()

    def _generated_code_at(self, address: int) -> Code | None:
        if not self._perf_map:
            began = None
            if self._exec and not self.view().pids_inside:
                # A little early, as a file's times come from a coarser clock.
                began = time.time() - (time.monotonic_ns() - self._exec.time_ns) / 1e9 - 1
            self._perf_map, self._perf_map_ns = PerfMap(self.pid, began), 0
            self.expect_generated_code(1)
        return self._perf_map.code_at(address)

    def _is_reused(self, region: Region) -> bool:
        return any(start < region.end and region.start < end for start, end in self._reused)

    def _region_at(self, address: int) -> Region | None:
        number = bisect.bisect_right(self._regions, address, key=_start_of) - 1
        return self._regions[number] if number >= 0 and address < self._regions[number].end else None

    def _apply_log(self) -> None:
        for mapped in self._log:
            self._add(mapped.region)
        self._log.clear()

    def _add(self, new: Region) -> None:
        """Add a region in place of whatever it overlaps."""
        first = bisect.bisect_left(self._regions, new.start, key=_start_of)
        last = bisect.bisect_left(self._regions, new.end, key=_start_of)
        if first and self._regions[first - 1].end > new.start:
            first -= 1
        replaced = self._regions[first:last]
        before = [old._replace(end=new.start) for old in replaced[:1] if old.start < new.start]
        after = [_from(old, new.end) for old in replaced[-1:] if old.end > new.end]
        self._regions[first:last] = [*before, new, *after]
        for old in replaced:
            if self._files.pop(old, None):
                self._codes, self.has_changed = {}, True
                if old.inode != new.inode and not self._is_reused(old):
                    self.stale_space = self.space
            if old.inode not in (0, new.inode) and len(self._reused) < MAX_REUSED:
                self._reused |= {(max(old.start, new.start), min(old.end, new.end))}
        self.has_changed |= "/libpython" in new.path


def _from(region: Region, start: int) -> Region:
    return region._replace(start=start, offset=region.offset + start - region.start)
