"""The fallback sampler, for where BPF is not allowed: runs py-spy on each Python process."""

import os
import subprocess
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.core.processes import PR_SET_PTRACER, prctl
from perfsift.ebpf.losses import Loss
from perfsift.profiler import procfs
from perfsift.profiler.pyspy import TIMEOUT
from perfsift.profiler.pyspy_target import Shared, Target
from perfsift.profiler.sampler import Owner

POLL_EVERY = 0.1  # seconds between polls of the processes
WHILE_STARTING = 0.01  # the same, while py-spy starts or someone waits for it
LIST_EVERY = 2.0  # seconds between listings of all processes, unless one has been made


class PySpySampler:
    name = "py-spy"

    def __init__(self, rate: int, roots: Sequence[str]) -> None:
        self._shared = Shared(rate)
        self.unsupported = self._shared.unsupported
        self._launcher = Owner(None, tuple(roots))
        self._targets: dict[int, Target] = {}
        self._leaving: list[Target] = []
        self._unwatched: dict[int, int | None] = {}  # with their starts; a watched parent must not bring them back
        self._newest, self._listed = 0, 0.0
        self._lock = threading.Lock()
        self._closed = threading.Event()
        pool = ThreadPoolExecutor(1, "perfsift-sampler")
        self._supervisor = pool.submit(self._keep_running)
        pool.shutdown(wait=False)

    def launch(self, argv: Sequence[str], **popen_keywords: Any) -> subprocess.Popen[Any]:
        recorder, callers_own = os.getpid(), popen_keywords.pop("preexec_fn", None)

        def allow_tracing() -> None:
            prctl(PR_SET_PTRACER, recorder)  # under Yama only ancestors may trace, and py-spy is a sibling
            if callers_own:
                callers_own()

        process = subprocess.Popen(argv, preexec_fn=allow_tracing, **popen_keywords)
        with self._lock:
            self._follow()
            self._targets[process.pid] = Target(process.pid, self._launcher, self._shared, is_new_process=True)
            self._step()
        return process

    def watch(self, pid: int, owner: Owner) -> None:
        """Returns once py-spy samples the process, or has failed to."""
        with self._lock:
            self._unwatched.pop(pid, None)
            self._follow()
            known = self._targets.get(pid)
            former = known.owner if known else owner
            family = [member for member in procfs.family([pid]) if member not in self._unwatched]
            for member in family:
                if target := self._targets.get(member):
                    if target.owner == former != owner:
                        target.change_owner(owner)
                elif member == pid:
                    self._targets[pid] = Target(pid, owner, self._shared)
                elif parent := self._targets.get(procfs.parent(member)):
                    self._targets[member] = Target(member, parent.owner, self._shared)
            targets = [self._targets[member] for member in family if member in self._targets]
        self._settle(targets)

    def unwatch(self, pid: int) -> None:
        with self._lock:
            self._follow()  # its present children go on
            self._unwatched[pid] = procfs.started(pid)
            self._follow()

    def watched(self) -> dict[int, Owner]:
        with self._lock:
            self._follow()
            return {pid: target.owner for pid, target in self._targets.items()}

    def take(self, type: ProfileType = "cpu") -> dict[Hashable, Profile]:
        if self._supervisor.done():
            self._supervisor.result()  # a fault in the thread must not pass for an idle service
        with self._lock:
            self._follow()
            targets = [*self._targets.values(), *self._leaving]
            for target in targets:
                target.renew()
        self._settle(targets)
        with self._lock:
            counts, self._shared.counts = self._shared.counts, defaultdict(Counter)
        return {tag: Profile.from_counts(taken) for tag, taken in counts.items() if taken}

    def losses(self) -> Counter[Loss]:
        with self._lock:
            return self._shared.losses + Counter({Loss.PY_SPY_MISSED: int(self._shared.unseen * self._shared.rate)})

    def close(self) -> None:
        self._closed.set()
        self._supervisor.exception()

    def _keep_running(self) -> None:
        pause = POLL_EVERY
        try:
            while not self._closed.wait(pause) and threading.main_thread().is_alive():
                before = time.thread_time()
                with self._lock:
                    self._step()
                    is_starting = any(target.is_starting() for target in self._targets.values())
                pause = WHILE_STARTING if is_starting else min(POLL_EVERY, 1 - time.time() % 1)
                # On a slow machine, looking must not take the core from a py-spy that is trying to start.
                pause = max(pause, min(20 * (time.thread_time() - before), POLL_EVERY))
        finally:
            with self._lock:
                for pid in list(self._targets):
                    self._drop(pid)
                while self._leaving:
                    self._leaving.pop().finish()

    def _settle(self, targets: Iterable[Target]) -> None:
        """Wait until these targets are settled, releasing the lock so that new processes are still found."""
        deadline = time.monotonic() + 2 * TIMEOUT  # a process may start one program after another for ever
        while time.monotonic() < deadline:
            with self._lock:
                self._step()
                if not (targets := [target for target in targets if not target.is_settled()]):
                    return
            time.sleep(WHILE_STARTING)

    def _step(self) -> None:
        self._follow()
        for target in (*self._targets.values(), *self._leaving):
            target.step()
        self._leaving = [target for target in self._leaving if not target.is_settled()]

    def _follow(self) -> None:
        """Drops the targets that have ended, and adds the new children of the others."""
        self._unwatched = {pid: started for pid, started in self._unwatched.items() if started == procfs.started(pid)}
        for pid, target in list(self._targets.items()):
            if pid in self._unwatched or target.started != procfs.started(pid) or not procfs.is_running(pid):
                self._drop(pid)
        newest, now = procfs.last_id(), time.monotonic()
        if newest and newest == self._newest and now < self._listed + LIST_EVERY:
            return
        # A process has its id a moment before /proc lists it, so a new id takes two listings.
        self._newest, self._listed = newest, now if newest == self._newest else now - LIST_EVERY
        for pid in procfs.family(self._targets):
            is_new = pid not in self._targets and pid not in self._unwatched
            if is_new and (parent := self._targets.get(procfs.parent(pid))):
                self._targets[pid] = Target(pid, parent.owner, self._shared, is_new_process=True)

    def _drop(self, pid: int) -> None:
        self._leaving.append(self._targets.pop(pid))
        self._leaving[-1].leave()
