"""Turns the kernel's events into named stacks."""

from collections import Counter

from perfsift import frames
from perfsift.ebpf import abi
from perfsift.ebpf.abi import Flag
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import MAX_PROCESSES, MAX_SENT_TEXTS, Probe
from perfsift.model import Stack
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.bounded import Bounded
from perfsift.profiler.merge import merge, runs_python, tidy
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import View
from perfsift.profiler.process import Process
from perfsift.profiler.unwind import NativeStack, unwind

MAX_VIEWS = 256

_CUT_SHORT = {
    Flag.TOO_MANY_THREADS: Loss.TOO_MANY_THREADS,
    Flag.BROKEN: Loss.PYTHON_STACK_BROKEN,
    Flag.TOO_DEEP: Loss.PYTHON_STACK_TOO_DEEP,
}


class StackBuilder:
    """Follows the processes and texts that the kernel tells of. All that it remembers is bounded."""

    def __init__(self, probe: Probe) -> None:
        self.losses: Counter[Loss] = Counter()
        self.unsupported: dict[str, str] = {}
        self.processes: Bounded[int, Process] = Bounded(MAX_PROCESSES)  # a full buffer can lose the news of an exit
        self._probe = probe
        self._binaries = Binaries()
        self._texts: Bounded[int, str] = Bounded(2 * MAX_SENT_TEXTS)
        self._frames: Bounded[tuple[int, int, tuple[str, ...], View], str] = Bounded(MAX_SENT_TEXTS)
        self._namers: Bounded[View, Namer] = Bounded(MAX_VIEWS)

    def note(self, event: abi.Text | abi.Fork | abi.Exit) -> None:
        if isinstance(event, abi.Text):
            self._texts[event.fingerprint] = event.text
        elif isinstance(event, abi.Fork) and event.parent in self.processes:
            self.processes[event.pid] = self.processes[event.parent].fork(event.pid)
        else:
            self.processes.pop(event.pid, None)

    def stack(self, sample: abi.Sample, roots: tuple[str, ...]) -> Stack:
        process = self._process_of(sample)
        native = unwind(sample, process.code_at)
        self._introduce(process, sample)  # again: unwinding may have come upon a newly loaded libpython
        if not sample.frames:
            return self._without_python(sample, native, process)
        python = [(self._frame(name, file, roots, process.view), entry) for name, file, entry in sample.frames]
        stack = merge(python, native)
        if any(frame.startswith(frames.UNKNOWN) for frame, _ in python):
            self.losses[Loss.PYTHON_NAME_UNKNOWN] += 1
        if loss := _CUT_SHORT.get(sample.flags & ~Flag.INTERPRETER_KNOWN):
            self.losses[loss] += 1
            return (frames.TRUNCATED, *stack)
        if native.reached <= python[-1][1]:
            self.losses[Loss.NATIVE_STACK_INCOMPLETE] += 1
        return tuple(stack)

    def _process_of(self, sample: abi.Sample) -> Process:
        if sample.pid not in self.processes or self.processes[sample.pid].exec_id != sample.exec_id:
            self.processes[sample.pid] = Process(sample.pid, sample.exec_id, self._binaries)
        process = self.processes[sample.pid]
        process.prepare_for(sample.time_ns)
        self._introduce(process, sample)
        return process

    def _introduce(self, process: Process, sample: abi.Sample) -> None:
        if (python := process.python) and Flag.INTERPRETER_KNOWN not in sample.flags:
            if python.interpreter:
                self._probe.describe(process.pid, process.exec_id, python.interpreter)
            else:
                self.unsupported[f"CPython {python.version} ({python.path})"] = python.unsupported

    def _without_python(self, sample: abi.Sample, native: NativeStack, process: Process) -> Stack:
        """Native code all the way, or Python whose frames could not be read."""
        loss = _CUT_SHORT.get(sample.flags & ~Flag.INTERPRETER_KNOWN)
        if not loss and process.python and process.python.interpreter:
            if Flag.INTERPRETER_KNOWN in sample.flags:
                loss = Loss.PYTHON_STACK_BROKEN if runs_python(native) else None
            elif runs_python(native) or not native.whole:
                loss = Loss.INTERPRETER_NOT_READY
        if loss:
            self.losses[loss] += 1
            return (frames.TRUNCATED,)
        stack = tidy(frame for frame, _ in reversed(native.frames))
        if native.whole:
            return tuple(stack)
        self.losses[Loss.NATIVE_STACK_INCOMPLETE] += 1
        return (frames.TRUNCATED, *(stack or [frames.UNKNOWN]))

    def _frame(self, name: int, file: int, roots: tuple[str, ...], view: View) -> str:
        if (name, file, roots, view) not in self._frames:
            if missing := [fingerprint for fingerprint in (name, file) if fingerprint not in self._texts]:
                for fingerprint in missing:
                    self._probe.forget_text(fingerprint)
                return frames.UNKNOWN
            if view not in self._namers:
                self._namers[view] = Namer(view)
            namer = self._namers[view]
            namer.view = view  # an equal one, but that of a process which is more likely to be alive
            self._frames[name, file, roots, view] = namer.frame(self._texts[name], self._texts[file], 0, roots)
        return self._frames[name, file, roots, view]
