"""Turns the kernel's events into named stacks."""

import os
import time
from collections import Counter

from perfsift import frames
from perfsift.ebpf import abi, mappings
from perfsift.ebpf.abi import Flag
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import MAX_PROCESSES, MAX_SENT_FUNCTIONS, Probe
from perfsift.model import Stack
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.bounded import Bounded, Memo
from perfsift.profiler.kernel_symbols import KernelSymbols
from perfsift.profiler.merge import is_loop, merge, tidy
from perfsift.profiler.native_frames import NativeFrames
from perfsift.profiler.process import Process
from perfsift.profiler.python_frames import PythonFrames
from perfsift.profiler.teaching import Teacher
from perfsift.profiler.unwind import unwind

MAX_VIEWS = 256
MAX_STACKS = 8192
INTRODUCE_EVERY_NS = 10**9  # at most, for a process of which nothing has changed

_CUT_SHORT = {
    Flag.TOO_MANY_THREADS.value: Loss.TOO_MANY_THREADS,
    Flag.BROKEN.value: Loss.PYTHON_STACK_BROKEN,
    Flag.TOO_DEEP.value: Loss.PYTHON_STACK_TOO_DEEP,
}
_ANY_CUT = sum(_CUT_SHORT)
_UNFINISHED, _WHOLE, _PAIRED = Flag.UNFINISHED.value, Flag.WHOLE.value, Flag.PAIRED.value

Built = tuple[Stack, Loss | None]


class StackBuilder:
    """Follows the processes and functions that the kernel tells of. All that it remembers is bounded."""

    def __init__(self, probe: Probe, kernel: KernelSymbols | None = None) -> None:
        self.losses: Counter[Loss] = Counter()
        self.processes: dict[int, Process] = {}
        self._probe = probe
        self._native = NativeFrames()
        self._teacher = Teacher(probe, self._native)
        self.binaries = Binaries(self._teacher.teach_build)
        self._functions: Bounded[int, abi.Function] = Bounded(2 * MAX_SENT_FUNCTIONS)
        self._python: Bounded[object, PythonFrames] = Bounded(MAX_VIEWS)
        self._stacks: dict[int, Built] = {}  # by a hash of all that they depend on
        self._kernel_frames = Memo(kernel.frame_at, MAX_STACKS) if kernel else None

    def follow(self, pid: int) -> None:
        """A process that is already running. Its dynamic symbols may no longer be in memory for the kernel to read."""
        if known := self._probe.process(pid):
            self._introduce(self.processes.get(pid) or self._running(pid), known.exec_id)

    def note(self, event: abi.Function | abi.Fork | abi.Exec | abi.Exit | mappings.Entry) -> None:
        if isinstance(event, abi.Function):
            self._functions[event.fingerprint] = event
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
        else:
            del self.processes[event.pid]

    def stack(self, sample: abi.Sample, roots: tuple[str, ...]) -> Stack:
        process = self.processes.get(sample.pid) or self._running(sample.pid)
        if process.catch_up() or (sample.space != process.space and sample.time_ns > process.introduced_ns):
            self._introduce(process, sample.exec_id)
        native, flags = sample.native, sample.flags
        if flags & _UNFINISHED:
            native, flags = self._finished(sample, process)
        if not sample.python:
            stack, loss = self._without_python(native, flags, process)
        else:
            key = hash((process.view().key, roots, flags, sample.python, native))
            stack, loss = self._stacks.get(key) or self._merged(key, sample.python, native, flags, process, roots)
        if loss:
            self.losses[loss] += 1
        if sample.kernel and self._kernel_frames is not None:
            leaf, *returns = abi.words(sample.kernel)
            addresses = [*(address - 1 for address in reversed(returns)), leaf]
            return (*stack, *tidy(map(self._kernel_frames.__getitem__, addresses)))
        return stack

    def tidy_up(self) -> None:
        if self._native.is_full():
            self._native.start_afresh()
            self._teacher.start_afresh()
            for process in self.processes.values():
                process.has_changed = True

    def _running(self, pid: int) -> Process:
        process = self._add(Process(pid, self.binaries))
        process.read_regions()
        process.view()  # while there is a process to ask
        return process

    def _add(self, process: Process) -> Process:
        if len(self.processes) >= MAX_PROCESSES:  # a full buffer can lose the news of an exit
            del self.processes[next(iter(self.processes))]
        self.processes[process.pid] = process
        return process

    def _introduce(self, process: Process, exec_id: int) -> None:
        self._teacher.introduce(process, exec_id)
        process.introduced_ns = time.monotonic_ns()

    def _finished(self, sample: abi.Sample, process: Process) -> tuple[bytes, int]:
        """The native frames and the flags, as the kernel would have given them if it had known the rules."""
        process.expect_generated_code(sample.time_ns)
        most = abi.MAX_NATIVE_FRAMES - len(sample.native) // len(abi.NATIVE_MARK)
        rest = unwind(abi.parse_walk(sample.rest), process.code_at, self._native.numbers, most)
        if not process.has_ended:
            self._teacher.teach(process, rest.addresses, was_introduced=sample.time_ns > process.introduced_ns)
            if process.has_changed or sample.time_ns > process.introduced_ns + INTRODUCE_EVERY_NS:
                self._introduce(process, sample.exec_id)  # the kernel may have forgotten its space
        return sample.native + rest.native, sample.flags & ~_UNFINISHED | _WHOLE * rest.whole

    def _merged(
        self, key: int, python: bytes, native: bytes, flags: int, process: Process, roots: tuple[str, ...]
    ) -> Built:
        python_runs, is_named = self._python_frames(process, roots).runs(python)
        leaf, *outer = native.split(abi.NATIVE_MARK)
        if flags & _PAIRED and flags & _WHOLE and len(outer) == len(python_runs) + 1:
            leaf += outer.pop(0)  # the innermost call of the loop has yet to link its frame, or is done
        stack = merge(python_runs, [self._native.at_leaf[leaf], *map(self._native.between.__getitem__, outer)])
        if cut := _CUT_SHORT.get(flags & _ANY_CUT):
            stack = (frames.TRUNCATED, *stack)
        if not is_named:
            return stack, cut or Loss.PYTHON_NAME_UNKNOWN
        if len(self._stacks) >= MAX_STACKS:
            self._stacks.clear()
        built = self._stacks[key] = (
            stack,
            cut or (Loss.NATIVE_STACK_INCOMPLETE if len(outer) < len(python_runs) else None),
        )
        return built

    def _python_frames(self, process: Process, roots: tuple[str, ...]) -> PythonFrames:
        view = process.view()
        if (key := (view.key, roots)) not in self._python:
            self._python[key] = PythonFrames(view, roots, self._functions, self._probe.forget_function)
        found = self._python[key]
        found.namer.view = view  # an equal one, but that of a process which is more likely to be alive
        return found

    def _without_python(self, native: bytes, flags: int, process: Process) -> Built:
        """Native code all the way, or Python whose frames could not be read."""
        if cut := _CUT_SHORT.get(flags & _ANY_CUT):
            return (frames.TRUNCATED,), cut
        if (key := hash((flags, native))) in self._stacks:
            return self._stacks[key]
        stack = tidy(self._native.all_of(native))
        runs_python = any(map(is_loop, stack))
        if runs_python and flags & Flag.INTERPRETER_KNOWN:
            return (frames.TRUNCATED,), Loss.PYTHON_STACK_BROKEN
        if runs_python and (python := process.find_python()) and python.interpreter:
            return (frames.TRUNCATED,), Loss.INTERPRETER_NOT_READY
        built: Built = stack, None
        if not flags & _WHOLE:
            built = (frames.TRUNCATED, *(stack or [frames.UNKNOWN])), Loss.NATIVE_STACK_INCOMPLETE
        if not runs_python and len(self._stacks) < MAX_STACKS:
            self._stacks[key] = built
        return built
