"""The sampler for where BPF is not allowed: py-spy on each Python process, started anew every second."""

import ctypes
import os
import subprocess
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from perfsift import frames
from perfsift.ebpf.losses import Loss
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.cpython import find_python
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import view_of
from perfsift.profiler.pyspy import Slice, find_py_spy
from perfsift.profiler.sampler import Counts, Owner

LOOK_EVERY = 0.1  # seconds between searches for new processes
HANDOVER = 0.5  # seconds that a run goes on for, at most, while the next one starts
TRIES = 3  # py-spy also fails on a process that is only just starting or ending

_PR_SET_PTRACER = 0x59616D61
_prctl = ctypes.CDLL(None).prctl


@dataclass
class _Target:
    started: int | None
    owner: Owner
    program: list[str] = field(default_factory=list)
    namer: Namer | None = None
    run: Slice | None = None
    failures: int = 0


class PySpySampler:
    name = "py-spy"

    def __init__(self, rate: int, roots: Sequence[str]) -> None:
        self.unsupported: dict[str, str] = {}
        self._program = find_py_spy()
        self._rate = rate
        self._launcher = Owner(None, tuple(roots))
        self._binaries = Binaries()
        self._targets: dict[int, _Target] = {}
        self._unwatched: dict[int, int | None] = {}  # with their starts; a watched parent must not bring them back
        self._counts: dict[Hashable, Counts] = defaultdict(Counter)
        self._losses: Counter[Loss] = Counter()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        pool = ThreadPoolExecutor(1, "perfsift-sampler")
        self._keeper = pool.submit(self._keep_running)
        pool.shutdown(wait=False)

    def launch(self, argv: Sequence[str], **popen_keywords: Any) -> subprocess.Popen[Any]:
        recorder, callers_own = ctypes.c_ulong(os.getpid()), popen_keywords.pop("preexec_fn", None)

        def allow_tracing() -> None:
            _prctl(_PR_SET_PTRACER, recorder, 0, 0, 0)  # under Yama only ancestors may trace, and py-spy is a sibling
            if callers_own:
                callers_own()

        process = subprocess.Popen(argv, preexec_fn=allow_tracing, **popen_keywords)
        self.watch(process.pid, self._launcher)
        return process

    def watch(self, pid: int, owner: Owner) -> None:
        with self._lock:
            self._unwatched.pop(pid, None)
            if known := self._targets.get(pid):
                self._renew(all_runs=known.owner != owner)
                former = known.owner
                for member in procfs.family([pid]):
                    if member in self._targets and self._targets[member].owner == former:
                        self._targets[member].owner = owner
            self._targets.setdefault(pid, _Target(procfs.started(pid), owner))
            self._renew()

    def unwatch(self, pid: int) -> None:
        with self._lock:
            self._unwatched[pid] = procfs.started(pid)
            self._renew()

    def watched(self) -> dict[int, Owner]:
        with self._lock:
            self._renew()
            return {pid: target.owner for pid, target in self._targets.items()}

    def take(self) -> dict[Hashable, Counts]:
        if self._keeper.done():
            self._keeper.result()  # a fault in the thread must not pass for an idle service
        with self._lock:
            self._renew(all_runs=True)
            counts, self._counts = self._counts, defaultdict(Counter)
        return dict(counts)

    def losses(self) -> Counter[Loss]:
        with self._lock:
            return self._losses.copy()

    def close(self) -> None:
        self._closed.set()
        self._keeper.exception()

    def _keep_running(self) -> None:
        try:
            while not self._closed.wait(min(LOOK_EVERY, 1 - time.time() % 1)) and threading.main_thread().is_alive():
                with self._lock:
                    self._renew()
        finally:
            with self._lock:
                self._collect([(pid, target, target.run) for pid, target in self._targets.items() if target.run])
                self._targets.clear()

    def _renew(self, all_runs: bool = False) -> None:
        """Gives every Python process a run for the present second, and collects the runs that those replace."""
        alive = self._alive()
        over = [(pid, target, target.run) for pid, target in self._targets.items() if target.run and pid not in alive]
        self._targets = alive
        deadline, starting = time.monotonic() + HANDOVER, []
        for pid, target in self._targets.items():
            old, program = target.run, procfs.program_mark(pid)
            if program != target.program:
                target.program, target.namer, target.failures = program, None, 0
            elif old and not all_runs and not _is_due(old, target):
                continue
            target.run = self._start(pid, target)
            if old:
                over.append((pid, target, old))
                starting += [target.run] if target.run else []
        while any(run.is_starting() for run in starting) and time.monotonic() < deadline:
            time.sleep(0.002)
        self._collect(over)

    def _alive(self) -> dict[int, _Target]:
        """The targets that still run, and their new children."""
        self._unwatched = {pid: started for pid, started in self._unwatched.items() if started == procfs.started(pid)}
        known = {pid: target for pid, target in self._targets.items() if target.started == procfs.started(pid)}
        alive: dict[int, _Target] = {}
        for pid in (pid for pid in procfs.family(known) if pid not in self._unwatched):
            if pid in known:
                alive[pid] = known[pid]
            elif parent := alive.get(procfs.parent(pid)):
                alive[pid] = _Target(procfs.started(pid), parent.owner)
        return alive

    def _start(self, pid: int, target: _Target) -> Slice | None:
        if not find_python(pid, procfs.regions(pid), self._binaries):
            return None
        target.namer = target.namer or Namer(view_of(pid))
        return Slice(self._program, pid, self._rate, target.namer)

    def _collect(self, runs: Sequence[tuple[int, _Target, Slice]]) -> None:
        for _, _, run in runs:
            run.stop()
        for pid, target, run in runs:
            stacks, errors, failure = run.finish(target.owner.roots)
            for stack, count in stacks.items():
                self._counts[target.owner.tag][run.second, stack] += count
                self._losses[Loss.PYTHON_STACK_TOO_DEEP] += count * (stack[0] == frames.TRUNCATED)
            self._losses[Loss.PY_SPY_ERROR] += errors + bool(failure)
            target.failures = target.failures + 1 if failure else 0
            if (target.failures >= TRIES or "Permission" in failure) and (program := procfs.link(pid, "exe")):
                self.unsupported[program] = f"py-spy cannot sample it ({failure.rstrip('.')})"


def _is_due(run: Slice, target: _Target) -> bool:
    return run.second != int(time.time()) or (run.has_ended() and target.failures < TRIES)
