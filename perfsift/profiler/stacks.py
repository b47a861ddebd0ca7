"""Turns the kernel's events into profiles."""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

from perfsift.core import frames, waits
from perfsift.core.model import Profile
from perfsift.ebpf import abi, mappings
from perfsift.ebpf.abi import Flag, Type
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import MAX_PROCESSES, MAX_SENT_FUNCTIONS, Probe
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.bpf_tables import BpfTables
from perfsift.profiler.caches import LruCache, Memo
from perfsift.profiler.growth import LEAST_AGE_NS, Pages
from perfsift.profiler.kernel_symbols import KernelSymbols
from perfsift.profiler.line_tables import FunctionLines
from perfsift.profiler.merge import merge
from perfsift.profiler.naming import Namer
from perfsift.profiler.native_frames import NativeFrames
from perfsift.profiler.paths import View
from perfsift.profiler.process import Process
from perfsift.profiler.sampler import Owner
from perfsift.profiler.stack_counter import StackCounter, profile_of
from perfsift.profiler.tasks.sampler import Program
from perfsift.profiler.unwind import unwind
from perfsift.profiler.waits import kind_of

NAME_EVERY = 1.0  # seconds, at least; each time has a cost of its own
MAX_VIEWS = 256
MAX_KERNEL_ADDRESSES = 8192
REGISTER_EVERY_NS = 10**9  # at most, for a process of which nothing has changed

_CUT_SHORT = {
    Flag.TOO_MANY_THREADS.value: Loss.TOO_MANY_THREADS,
    Flag.BROKEN.value: Loss.PYTHON_STACK_BROKEN,
    Flag.TOO_DEEP.value: Loss.PYTHON_STACK_TOO_DEEP,
}
_CPU, _STACKLESS = Type.CPU.value, Flag.STACKLESS.value
_ANY_CUT = sum(_CUT_SHORT)
_UNFINISHED, _PAIRED_TO_THE_END = Flag.UNFINISHED.value, Flag.PAIRED | Flag.WHOLE


class _Growth(NamedTuple):
    owner: int
    view: View
    second: int
    stack: bytes
    size: int


class StackBuilder:
    """Tracks the processes and functions in the kernel's events, and counts stacks. Its memory is bounded."""

    def __init__(self, probe: Probe, owners: Sequence[Owner], kernel: KernelSymbols | None = None) -> None:
        self.losses: Counter[Loss] = Counter()
        self.processes: dict[int, Process] = {}
        self._probe = probe
        self._native = NativeFrames()
        self._tables = BpfTables(probe, self._native)
        self.binaries = Binaries(self._tables.put_build)
        self._functions: LruCache[int, abi.Function] = LruCache(2 * MAX_SENT_FUNCTIONS)
        self._line_tables: LruCache[int, FunctionLines] = LruCache(MAX_SENT_FUNCTIONS)
        self._namers: LruCache[int, Namer] = LruCache(MAX_VIEWS)
        self._owners = owners  # by the numbers that the kernel knows them by
        self._counters: dict[tuple[int, int, int], StackCounter] = {}  # by type, owner and view
        self._pages: dict[int, Pages[_Growth]] = {}  # by process
        self._named = 0.0
        self._has_container_samples = False  # samples from a container, whose files go when it ends
        self._kernel_frames = Memo(kernel.frame_at, MAX_KERNEL_ADDRESSES) if kernel else None

    def read(self) -> None:
        """Takes in the events that are there now."""
        boot_ns = time.time_ns() - time.monotonic_ns()
        for event in self._probe.events():
            if isinstance(event, abi.Sample):
                self._count(event, (boot_ns + event.time_ns) // 10**9)
            else:
                self.note(event)
        if self._has_container_samples or time.monotonic() - self._named > NAME_EVERY:
            self.settle_pages(time.monotonic_ns() - LEAST_AGE_NS)
            self._name_new_stacks()

    def settle_pages(self, before_ns: float = math.inf) -> None:
        """Count the pages that were touched before that time as growth, if their processes still have them."""
        for pages in self._pages.values():
            for growth in pages.kept(before_ns):
                self._count_growth(growth)

    def take(self, type: Type) -> dict[Hashable, Profile]:
        """Return the samples that were read since the last call, by tag."""
        self._name_new_stacks()
        by_tag = defaultdict(list)
        for key in [key for key in self._counters if key[0] == type]:
            by_tag[self._owners[key[1]].tag].append(self._counters.pop(key))
        if self._native.is_full():
            self._native.reset()
            self._tables.reset()
            for process in self.processes.values():
                process.has_changed = True
        return {tag: profile_of(counters) for tag, counters in by_tag.items()}

    def follow(self, pid: int) -> None:
        """Register a process that is already running, as its symbols may be paged out where the kernel cannot read
        them.
        """
        if known := self._probe.process(pid):
            self._register(self.processes.get(pid) or self._running(pid), known.exec_id)

    def programs(self) -> dict[tuple[int, int], Program]:
        """Return the interpreters whose frames can be read, by their process's id and its count of execs."""
        found = {}
        for pid, process in self.processes.items():
            if (known := self._probe.process(pid)) and known.runtime:
                if process.catch_up():
                    self._register(process, known.exec_id)
                if (python := process.find_python()) and python.interpreter:
                    tag, roots = self._owners[known.owner]
                    frame_of = partial(self._namer(process.view()).frame, first_line=0, roots=roots)
                    minor = int(python.version.split(".")[1])
                    found[pid, known.exec_id] = Program(tag, minor, python.interpreter, frame_of)
        return found

    def note(self, event: abi.Function | abi.LineTable | abi.Fork | abi.Exec | abi.Exit | mappings.Entry) -> None:
        if isinstance(event, abi.Function):
            self._functions[event.fingerprint] = event
        elif isinstance(event, abi.LineTable):
            self._line_tables[event.key] = FunctionLines(event)
        elif isinstance(event, mappings.Gap):
            for known in self.processes.values():
                known.read_regions()
        elif isinstance(event, abi.Fork):
            if event.parent == os.getpid():
                self._add(Process(event.pid, self.binaries))
            else:
                self._add((self.processes.get(event.parent) or self._running(event.parent)).fork(event.pid))
        elif not (process := self.processes.get(event.pid)):
            return
        elif isinstance(event, mappings.Mapped):
            process.note_mapping(event)
        elif isinstance(event, mappings.Unmapped):
            self.processes[event.pid] = process.emptied()
        elif isinstance(event, abi.Exec):
            process.note_exec(event)
            self._end_growth(event.pid)
        else:
            self._end_growth(event.pid)
            del self.processes[event.pid]

    def _count(self, sample: abi.Sample, second: int) -> None:
        process = self.processes.get(sample.pid) or self._running(sample.pid)
        stack = b"" if sample.flags & _STACKLESS else self._stack(sample, process)
        if (view := process.view()).pids_inside:
            self._has_container_samples = True
        if sample.type == _CPU:
            counter = self._counter(_CPU, sample.owner, view)
            counter.add(second, stack)
            if sample.line_table:
                self._count_line(sample, counter)
        elif sample.type == Type.WAIT:
            for kind, nanoseconds in ((kind_of(sample), sample.weight - sample.detail), (waits.CORE, sample.detail)):
                if nanoseconds >= 1000:
                    counter = self._counter(sample.type, sample.owner, view)
                    counter.add(second, self._native.packed(kind) + stack, nanoseconds // 1000)
        else:
            pages = self._pages.get(sample.pid) or self._pages.setdefault(sample.pid, Pages(sample.pid))
            pages.add(sample.detail, sample.time_ns, _Growth(sample.owner, view, second, stack, sample.weight))

    def _count_line(self, sample: abi.Sample, counter: StackCounter) -> None:
        try:
            table = self._line_tables[sample.line_table]
        except KeyError:
            self._probe.forget_function(sample.line_table)  # it then comes again
        else:
            counter.lines[table.function, table.line_at(sample.instruction)] += 1

    def _count_growth(self, growth: _Growth) -> None:
        self._counter(Type.MEMORY, growth.owner, growth.view).add(growth.second, growth.stack, growth.size)

    def _end_growth(self, pid: int) -> None:
        if pages := self._pages.pop(pid, None):
            for growth in pages.unsettled():
                self._count_growth(growth)

    def _stack(self, sample: abi.Sample, process: Process) -> bytes:
        _, time_ns, exec_id, space, _, flags, python, native, kernel = sample[:9]
        if process.catch_up() or (space != process.space and time_ns > process.registered_ns):
            self._register(process, exec_id)
        if space == process.stale_space and space:  # its native frames may be those of a library that is gone
            native, flags = b"", flags & ~(Flag.WHOLE | Flag.IN_LOOP)
        elif flags & _UNFINISHED:
            native, flags = self._finished(sample, process)
        if not python:
            stack = self._without_python(native, flags, process)
        else:
            stack, is_complete = merge(python, native, flags & _PAIRED_TO_THE_END == _PAIRED_TO_THE_END)
            if flags & _ANY_CUT:
                stack = self._truncated(stack, _CUT_SHORT[flags & _ANY_CUT])
            elif not is_complete:
                self.losses[Loss.NATIVE_STACK_INCOMPLETE] += 1
        if kernel and self._kernel_frames is not None:
            leaf, *returns = abi.words(kernel)
            inside = map(self._kernel_frames.__getitem__, [leaf, *(address - 1 for address in returns)])
            stack = b"".join(map(self._native.packed, inside)) + stack
        return stack

    def _name_new_stacks(self) -> None:
        self._named, self._has_container_samples = time.monotonic(), False
        for counter in self._counters.values():
            self.losses[Loss.PYTHON_NAME_UNKNOWN] += counter.name_new_stacks()

    def _running(self, pid: int) -> Process:
        process = self._add(Process(pid, self.binaries))
        process.read_regions()
        process.view()  # while there is a process to ask
        return process

    def _add(self, process: Process) -> Process:
        if len(self.processes) >= MAX_PROCESSES:  # a full buffer can lose an exit event
            self.note(abi.Exit(next(iter(self.processes)), 0))
        self.processes[process.pid] = process
        return process

    def _register(self, process: Process, exec_id: int) -> None:
        self._tables.register(process, exec_id)
        process.registered_ns = time.monotonic_ns()

    def _finished(self, sample: abi.Sample, process: Process) -> tuple[bytes, int]:
        """Return the native frames and the flags of a walk that the kernel left unfinished, by finishing it here."""
        process.expect_generated_code(sample.time_ns)
        rest = unwind(abi.parse_walk(sample.rest), process.code_at, self._native.functions)
        if not process.has_ended and not process.is_young(sample.time_ns):
            self._tables.load_rules(process, rest.addresses, was_registered=sample.time_ns > process.registered_ns)
            if process.has_changed or sample.time_ns > process.registered_ns + REGISTER_EVERY_NS:
                self._register(process, sample.exec_id)  # the kernel may have evicted its mappings
        return sample.native + rest.native, sample.flags | rest.flags

    def _without_python(self, native: bytes, flags: int, process: Process) -> bytes:
        """Return the stack of a sample without Python frames: native code, or Python that could not be read."""
        if flags & _ANY_CUT:
            return self._truncated(b"", _CUT_SHORT[flags & _ANY_CUT])
        if flags & Flag.IN_LOOP and flags & Flag.INTERPRETER_KNOWN:
            return self._truncated(b"", Loss.PYTHON_STACK_BROKEN)
        if flags & Flag.IN_LOOP and (python := process.find_python()) and python.interpreter:
            return self._truncated(b"", Loss.INTERPRETER_NOT_READY)
        if flags & Flag.WHOLE:
            return native
        return self._truncated(native or self._native.packed(frames.UNKNOWN), Loss.NATIVE_STACK_INCOMPLETE)

    def _truncated(self, stack: bytes, loss: Loss) -> bytes:
        self.losses[loss] += 1
        return stack + self._native.packed(frames.TRUNCATED)

    def _counter(self, type: int, owner: int, view: View) -> StackCounter:
        if not (counter := self._counters.get((type, owner, view.key))):
            frame_of = partial(self._frame_of, self._namer(view), self._owners[owner].roots)
            counter = self._counters[type, owner, view.key] = StackCounter(frame_of)
        return counter

    def _namer(self, view: View) -> Namer:
        if view.key not in self._namers:
            self._namers[view.key] = Namer(view)
        namer = self._namers[view.key]
        namer.view = view  # an equal one, but that of a process which is more likely to be alive
        return namer

    def _frame_of(self, namer: Namer, roots: tuple[str, ...], function: int) -> str | None:
        if 0 < function < abi.FUNCTION_NUMBERS:
            return self._native.frame_of(function, roots)
        if function not in self._functions:
            self._probe.forget_function(function)
            return None
        _, name, file, first_line = self._functions[function]
        return namer.frame(name, file, first_line, roots)
