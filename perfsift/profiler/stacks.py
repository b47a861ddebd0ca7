"""Turns the kernel's events into named stacks."""

import bisect
from collections import Counter
from functools import partial
from typing import NamedTuple

from perfsift import frames
from perfsift.ebpf import abi
from perfsift.ebpf.abi import Flag, Step
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import MAX_PROCESSES, MAX_SENT_FUNCTIONS, Probe
from perfsift.model import Stack
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.bounded import Bounded, Memo
from perfsift.profiler.instructions import END_OF_MEMORY
from perfsift.profiler.kernel_symbols import KernelSymbols
from perfsift.profiler.merge import NativeStack, entry_after, merge, paired_entries, runs_python, shown, tidy
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import View
from perfsift.profiler.process import Process
from perfsift.profiler.unwind import Unwound, unwind

MAX_VIEWS = 256
MAX_STACKS = 4096
SWEEP_EVERY = 64  # exits

_CUT_SHORT = {
    Flag.TOO_MANY_THREADS.value: Loss.TOO_MANY_THREADS,
    Flag.BROKEN.value: Loss.PYTHON_STACK_BROKEN,
    Flag.TOO_DEEP.value: Loss.PYTHON_STACK_TOO_DEEP,
}
_ANY_CUT = sum(_CUT_SHORT)


class _Trunk(NamedTuple):
    """A stack as far as its innermost Python frame. Whole stacks seldom come twice, but these do."""

    native: bytes  # the kernel's native frames, from where the innermost call of the interpreter's loop ends
    frames: Stack
    loss: Loss | None


class StackBuilder:
    """Follows the processes and functions that the kernel tells of. All that it remembers is bounded."""

    def __init__(self, probe: Probe, kernel: KernelSymbols | None = None) -> None:
        self.losses: Counter[Loss] = Counter()
        self.processes: dict[int, Process] = {}
        self._probe = probe
        self._binaries = Binaries()
        self.unsupported = self._binaries.unsupported
        self._functions: Bounded[int, abi.Function] = Bounded(2 * MAX_SENT_FUNCTIONS)
        self._namers: Bounded[object, tuple[Namer, Memo[int, str]]] = Bounded(MAX_VIEWS)
        # By the space, and a hash of the Python frames or, without any, of the native ones.
        self._trunks: dict[tuple[int, int], _Trunk] = {}
        self._exits = 0
        self._kernel_frames = Memo(kernel.frame_at, MAX_STACKS) if kernel else None

    def note(self, event: abi.Function | abi.Fork | abi.Exit) -> None:
        if isinstance(event, abi.Function):
            self._functions[event.fingerprint] = event
        elif isinstance(event, abi.Fork) and event.parent in self.processes:
            self._follow(self.processes[event.parent].fork(event.pid))
        else:
            self.processes.pop(event.pid, None)
            self._exits += 1
            if not self._exits % SWEEP_EVERY:
                spaces = {process.space for process in self.processes.values()}
                self._trunks = {key: trunk for key, trunk in self._trunks.items() if key[0] in spaces}

    def stack(self, sample: abi.Sample, roots: tuple[str, ...]) -> Stack:
        process = self.processes.get(sample.pid)
        if not process or process.exec_id != sample.exec_id:
            process = self._follow(Process(sample.pid, sample.exec_id, self._binaries))
        process.prepare_for(sample.time_ns)
        if sample.space != process.space:
            self._introduce(process)
        key = sample.space, hash((sample.owner, sample.flags, sample.python or sample.native))
        if (trunk := self._trunks.get(key)) and sample.native.endswith(trunk.native):
            functions = abi.words(sample.native[: len(sample.native) - len(trunk.native)])[:-1:2]
            stack, loss = (*trunk.frames, *reversed(shown(process.frames_at(functions)))), trunk.loss
        else:
            stack, loss, trunk = self._build(sample, process, roots)
            if trunk and not sample.flags & Flag.UNFINISHED and frames.UNKNOWN not in stack:
                if len(self._trunks) >= MAX_STACKS:
                    self._trunks.clear()
                self._trunks[key] = trunk
        if loss:
            self.losses[loss] += 1
        if sample.kernel and self._kernel_frames is not None:
            leaf, *returns = abi.words(sample.kernel)
            addresses = [*(address - 1 for address in reversed(returns)), leaf]
            return (*stack, *tidy(map(self._kernel_frames.__getitem__, addresses)))
        return stack

    def _follow(self, process: Process) -> Process:
        if len(self.processes) >= MAX_PROCESSES:  # a full buffer can lose the news of an exit
            del self.processes[next(iter(self.processes))]
        self.processes[process.pid] = process
        return process

    def _introduce(self, process: Process) -> None:
        python = process.python
        if process.space:
            self._probe.describe(process.pid, process.exec_id, process.space, python.interpreter if python else None)
        if python and python.unsupported:
            why = f"{python.unsupported}, so it gives native stacks only"
            self._binaries.note_unsupported(f"CPython {python.version} ({python.path})", why)

    def _build(
        self, sample: abi.Sample, process: Process, roots: tuple[str, ...]
    ) -> tuple[Stack, Loss | None, _Trunk | None]:
        functions, entries = abi.functions_and_places(sample.python)
        native = self._native(sample, process, (entries and entries[-1]) or END_OF_MEMORY)
        cut = _CUT_SHORT.get(sample.flags & _ANY_CUT)
        interpreter = process.python.interpreter if process.python else None
        if not functions:
            stack, loss = _without_python(native, cut, bool(interpreter), bool(sample.flags & Flag.INTERPRETER_KNOWN))
            return stack, loss, _Trunk(sample.native, stack, loss)
        python = self._python(functions, process.view, roots)
        if interpreter and not interpreter.layout.has_entries:
            entries = paired_entries(len(python), native)
        elif not entries[-1]:
            entries[-1] = entry_after(entries, native)
        stack = tuple(merge(python, entries, native))
        if cut:
            return (frames.TRUNCATED, *stack), cut, None
        if frames.UNKNOWN in python:
            return stack, Loss.PYTHON_NAME_UNKNOWN, None
        is_complete = native.ends and 0 < entries[-1] < native.ends[-1]
        loss = None if is_complete else Loss.NATIVE_STACK_INCOMPLETE
        loop = bisect.bisect_right(native.ends, next(filter(None, entries), END_OF_MEMORY))
        outer = abi.from_place(sample.native, loop)
        trunk = _Trunk(outer, stack[: len(stack) - len(shown(native.frames[:loop]))], loss) if outer else None
        return stack, loss, trunk

    def _native(self, sample: abi.Sample, process: Process, until: int) -> NativeStack:
        functions, ends = abi.functions_and_places(sample.native)
        names = process.frames_at(functions)
        if not sample.flags & Flag.UNFINISHED:
            return NativeStack(names, ends, bool(sample.flags & Flag.WHOLE))
        space = process.space
        rest = unwind(sample, process.code_at, until, abi.MAX_NATIVE_FRAMES - len(names))
        if process.space != space:  # the walk came upon a newly loaded library, which may be libpython
            self._introduce(process)
        self._teach(process, rest)
        whole = bool(rest) and rest[-1].code.rule.step is Step.OUTERMOST
        return NativeStack(names + [one.code.frame for one in rest], ends + [one.end for one in rest], whole)

    def _teach(self, process: Process, unwound: list[Unwound]) -> None:
        for number, (address, _, _) in enumerate(unwound):
            key = abi.block_key(process.space, address)
            is_lacking = process.is_news(key) or not number  # the kernel lacked the first, whatever it was once taught
            if is_lacking and (table := process.table_at(address)):
                self._probe.teach(key, table)
                if process.is_news(area := abi.block_key(process.space, address, abi.AREA_BITS)):
                    self._probe.teach(area, b"")

    def _python(self, functions: list[int], view: View, roots: tuple[str, ...]) -> list[str]:
        key = view.homes, view.mounts, roots  # the view itself is slow to compare
        if key not in self._namers:
            namer = Namer(view)
            self._namers[key] = namer, Memo(partial(self._python_frame, namer, roots), MAX_SENT_FUNCTIONS)
        namer, known = self._namers[key]
        namer.view = view  # an equal one, but that of a process which is more likely to be alive
        found = list(map(known.__getitem__, functions))
        if frames.UNKNOWN in found:
            for function in set(functions).difference(self._functions):
                known.pop(function, None)
                self._probe.forget_function(function)
        return found

    def _python_frame(self, namer: Namer, roots: tuple[str, ...], fingerprint: int) -> str:
        if fingerprint not in self._functions:
            return frames.UNKNOWN
        _, name, file, first_line = self._functions[fingerprint]
        return namer.frame(name, file, first_line, roots)


def _without_python(
    native: NativeStack, cut: Loss | None, is_python: bool, was_known: bool
) -> tuple[Stack, Loss | None]:
    """Native code all the way, or Python whose frames could not be read."""
    if is_python and not cut:
        if was_known:
            cut = Loss.PYTHON_STACK_BROKEN if runs_python(native) else None
        elif runs_python(native) or not native.whole:
            cut = Loss.INTERPRETER_NOT_READY
    if cut:
        return (frames.TRUNCATED,), cut
    stack = tidy(reversed(native.frames))
    if native.whole:
        return tuple(stack), None
    return (frames.TRUNCATED, *(stack or [frames.UNKNOWN])), Loss.NATIVE_STACK_INCOMPLETE
