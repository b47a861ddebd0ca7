"""Keeps py-spy on one process. A run ends only once the next one samples, however long that takes to start."""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Hashable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial

from perfsift.core import frames
from perfsift.ebpf.losses import Loss
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.cpython import find_python
from perfsift.profiler.naming import Namer
from perfsift.profiler.paths import View, view_of
from perfsift.profiler.pyspy import TIMEOUT, Run, find_py_spy
from perfsift.profiler.pyspy_weights import Reading, read_usage, weigh
from perfsift.profiler.sampler import Counts, Owner

RUN_FOR = 20.0  # seconds; py-spy keeps every sample in memory
TRIES = 3  # py-spy also fails on a process that is only just starting or ending
RETRY_EVERY = 5.0  # seconds, after those tries
WITHOUT_THREAD_IDS = ("2.", "3.3", "3.4", "3.5", "3.6", "3.7", "3.8", "3.9", "3.10", "before")


@dataclass
class Shared:
    """What all targets use, and what they have found."""

    rate: int
    program: str = field(default_factory=find_py_spy)
    binaries: Binaries = field(default_factory=Binaries)
    counts: dict[Hashable, Counts] = field(default_factory=lambda: defaultdict(Counter))
    losses: Counter[Loss] = field(default_factory=Counter)
    unsupported: dict[str, str] = field(default_factory=dict)
    unseen: float = 0  # CPU seconds that no run covered


@dataclass(frozen=True)
class _HeldView(View):
    root: int = -1  # a descriptor

    def reachable_root(self) -> str:
        return f"/proc/self/fd/{self.root}"


@dataclass
class _Session:
    """One run of py-spy, with readings of the CPU time that the process used meanwhile."""

    run: Run
    owner: Owner
    namer: Namer
    made: float = field(default_factory=time.monotonic)
    readings: list[Reading] = field(default_factory=list)
    overtime: float = 0  # seconds from the last reading until the process was found gone


class Target:
    def __init__(self, pid: int, owner: Owner, shared: Shared, is_new_process: bool = False) -> None:
        self.pid, self.owner, self.started = pid, owner, procfs.started(pid)
        self._shared = shared
        self._cpu = 0.0 if is_new_process else procfs.cpu_time(pid) or 0.0  # that which is accounted for
        self._program: list[str] = []
        self._namer: Namer | None = None
        self._only_with_gil = False
        self._held = ExitStack()
        self._starting: _Session | None = None
        self._sampling: _Session | None = None
        self._stopped: list[_Session] = []
        self._failures = 0
        self._since = self._next_try = time.monotonic()
        self._due = -math.inf  # a run that began sampling before then is to be replaced
        self._began = -math.inf
        self._has_left = False

    def renew(self) -> None:
        """Asks for the samples up to now."""
        self._due = time.monotonic()

    def change_owner(self, owner: Owner) -> None:
        """The samples of the present run stay the former owner's."""
        self.owner = owner
        self.renew()

    def is_settled(self) -> bool:
        """Return whether all samples that were asked for are collected, and py-spy samples if it can."""
        if self._sampling:
            return not self._stopped and self._began >= self._due
        return not self._stopped and not (self._starting and self._failures < TRIES)

    def is_starting(self) -> bool:
        return self._starting is not None

    def step(self) -> None:
        """Does what is due, and waits for nothing."""
        if not self._has_left:
            self._follow_exec()
            self._hand_over()
        while self._stopped and self._stopped[0].run.has_ended():
            self._collect(self._stopped.pop(0))
        is_due = not self._sampling or self._began < max(self._due, time.monotonic() - RUN_FOR)
        is_failing = self._stopped and not self._sampling and not self._stopped[-1].readings
        if is_due and not (self._has_left or self._starting or is_failing) and time.monotonic() >= self._next_try:
            self._start()
        if self._has_left and not self._stopped:
            self._held.close()

    def leave(self) -> None:
        """Stops py-spy. `step` or `finish` collects its samples."""
        self._account(is_end=True)
        self._stop_all()
        self._has_left = True

    def finish(self) -> None:
        with self._held:
            while self._stopped:
                self._collect(self._stopped.pop(0))

    def _follow_exec(self) -> None:
        program = procfs.exec_signature(self.pid)
        if program != self._program and program[:1] != ["0"]:  # one that is ending has no code
            self._account(is_end=True)
            self._stop_all()
            self._program, self._namer, self._failures = program, None, 0
            self._since = self._next_try = time.monotonic()

    def _hand_over(self) -> None:
        new, old = self._starting, self._sampling
        is_ready = new is not None and new.run.is_sampling()
        has_failed = new is not None and (new.run.has_ended() or time.monotonic() > new.made + TIMEOUT)
        is_over = old is not None and (is_ready or has_failed or old.run.has_ended())
        self._account(is_end=is_over)
        if old and is_over:
            self._stop(old)
            self._sampling = None
        if new and is_ready:
            new.readings = old.readings[-1:] if old else [read_usage(self.pid) or Reading(time.time(), self._cpu, {})]
            new.owner = self.owner
            self._starting, self._sampling, self._began, self._failures = None, new, time.monotonic(), 0
            self._shared.unsupported.pop(procfs.link(self.pid, "exe"), None)
        elif new and has_failed:
            self._stop(new)
            self._starting = None

    def _account(self, is_end: bool) -> None:
        """Book the CPU time since the last poll to the run that samples, or else as unseen."""
        session = self._sampling
        if not session:
            cpu = max(procfs.cpu_time(self.pid) or 0, self._cpu)
            self._shared.unseen += cpu - self._cpu
            self._cpu = cpu
        elif is_end or _is_stale(session.readings[-1]):
            reading = read_usage(self.pid)
            if reading and reading.cpu >= self._cpu and procfs.started(self.pid) == self.started:
                session.readings.append(reading)
                self._cpu = reading.cpu
            else:
                session.overtime = max(time.time() - session.readings[-1].time, 0)

    def _start(self) -> None:
        now = time.monotonic()
        if not self._namer:
            python = find_python(self.pid, procfs.regions(self.pid), self._shared.binaries)
            if not python:
                self._next_try = now + min((now - self._since) / 4, 1)  # it may yet load libpython
                return
            # Where py-spy cannot tell which thread is which, it takes every sleeping one as busy.
            self._only_with_gil = python.version.startswith(WITHOUT_THREAD_IDS)
            self._namer = self._make_namer()
        run = Run(self._shared.program, self.pid, self._shared.rate, self._only_with_gil)
        self._starting = _Session(run, self.owner, self._namer)

    def _make_namer(self) -> Namer:
        """Return a namer that holds a container's files open, as the last samples come after the process ends."""
        view = view_of(self.pid)
        if view.pids_inside:
            with suppress(OSError):
                self._held.callback(os.close, os.open(f"/proc/{self.pid}/ns/mnt", os.O_RDONLY))
                root = os.open(f"/proc/{self.pid}/root", os.O_PATH)
                self._held.callback(os.close, root)
                view = _HeldView(view.base_folders, view.mounts, view.pids_inside, root)
        return Namer(view)

    def _stop_all(self) -> None:
        for session in filter(None, (self._sampling, self._starting)):
            self._stop(session)
        self._sampling = self._starting = None

    def _stop(self, session: _Session) -> None:
        session.run.stop()
        self._stopped.append(session)

    def _collect(self, session: _Session) -> None:
        shared = self._shared
        threads, errors, failure = session.run.finish(partial(session.namer.frame, roots=session.owner.roots))
        if not session.readings and not threads:
            if session.namer is self._namer and not self._has_left:
                self._note_failure(failure or "it did not start")
            elif "Permission" in failure:
                self._note_failure(failure)
            return
        readings = session.readings or [Reading(time.time(), self._cpu, {})]  # it began and ended between two looks
        counts = weigh(threads, readings, shared.rate, session.overtime if session.readings else TIMEOUT)
        for (second, stack), count in counts.items():
            shared.counts[session.owner.tag][second, stack] += count
            shared.losses[Loss.PYTHON_STACK_TOO_DEEP] += count * (stack[0] == frames.TRUNCATED)
        missing = max(int((readings[-1].cpu - readings[0].cpu) * shared.rate) - counts.total(), 0)
        shared.losses[Loss.PY_SPY_ERROR] += min(errors, missing)
        shared.losses[Loss.PY_SPY_MISSED] += max(missing - errors, 0)

    def _note_failure(self, words: str) -> None:
        self._failures = TRIES if "Permission" in words else self._failures + 1
        if self._failures >= TRIES:
            self._next_try = time.monotonic() + RETRY_EVERY
            if program := procfs.link(self.pid, "exe"):
                self._shared.unsupported[program] = f"py-spy cannot sample it ({words.rstrip('.')})"


def _is_stale(reading: Reading) -> bool:
    return time.time() - reading.time > 0.05 + len(reading.threads) / 1000  # each thread is a file to read
