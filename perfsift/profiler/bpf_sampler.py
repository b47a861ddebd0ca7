"""The eBPF sampler, on any loader: a thread that reads the kernel's events as they come."""

import subprocess
import threading
import time
from collections import Counter
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.ebpf import abi
from perfsift.ebpf.loader import Loader
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import Probe
from perfsift.profiler import procfs
from perfsift.profiler.cpython import likely_interpreters
from perfsift.profiler.kernel_symbols import KernelSymbols
from perfsift.profiler.layouts import RECIPES
from perfsift.profiler.sampler import Owner
from perfsift.profiler.stacks import StackBuilder
from perfsift.profiler.tasks.sampler import Program, TaskSampler
from perfsift.profiler.waits import wait_profile

READ_EVERY = 3.0  # seconds; the kernel wakes the reader sooner where that matters


class BpfSampler:
    def __init__(
        self,
        loader: Loader,
        rate: int,
        roots: Sequence[str],
        kernel_frames: bool = False,
        types: Sequence[ProfileType] = ("cpu",),
    ) -> None:
        self.name = loader.name
        self._probe = Probe(loader, round(1e9 / rate), kernel_frames, [abi.Type[type.upper()] for type in types])
        self._probe.put_recipes(RECIPES)
        self._owners = [Owner(None, tuple(roots))]
        self._builder = StackBuilder(self._probe, self._owners, KernelSymbols() if kernel_frames else None)
        self.unsupported = self._builder.binaries.unsupported
        self._kernel_losses: dict[Loss, int] = {}
        self._lock = threading.RLock()
        self._closed = False
        self._tasks = TaskSampler(rate, self._programs) if "wait" in types else None
        pool = ThreadPoolExecutor(1, "perfsift-sampler")
        self._reader = pool.submit(self._read_until_closed)
        pool.shutdown(wait=False)

    def launch(self, argv: Sequence[str], **popen_keywords: Any) -> subprocess.Popen[Any]:
        with self._lock:
            for path in likely_interpreters(argv):  # the kernel can mostly, but not always, find them by itself
                self._builder.binaries.preload(path)
        with self._probe.watching_launches():
            return subprocess.Popen(argv, **popen_keywords)

    def watch(self, pid: int, owner: Owner) -> None:
        with self._lock:
            if owner not in self._owners:
                self._owners.append(owner)
            number, former = self._owners.index(owner), self._probe.owner_of(pid)
            seen: set[int] = set()
            while members := set(procfs.family([pid])) - seen:  # a child may fork between being listed and watched
                seen |= members
                if not (changed := [m for m in members if self._probe.owner_of(m) in {None, former} - {number}]):
                    break
                for member in changed:
                    self._probe.watch(member, number)
                    if not procfs.is_running(member):  # the kernel will not tell of this exit
                        self._probe.unwatch(member)
            self._read()
            for member in seen:
                self._builder.follow(member)

    def unwatch(self, pid: int) -> None:
        with self._lock:
            self._probe.unwatch(pid)
            self._read()
            self._builder.note(abi.Exit(pid, 0))

    def watched(self) -> dict[int, Owner]:
        with self._lock:
            return {} if self._closed else {pid: self._owners[number] for pid, number in self._probe.owners().items()}

    def take(self, type: ProfileType = "cpu") -> dict[Hashable, Profile]:
        if self._reader.done():
            self._reader.result()  # a fault in the thread must not pass for an idle service
        with self._lock:
            self._read()
            taken = self._builder.take(abi.Type[type.upper()])
            if type != "wait" or not self._tasks:
                return taken
            tasks = self._tasks.take()
        return {tag: wait_profile(taken.get(tag), tasks.get(tag, Counter())) for tag in {*taken, *tasks}}

    def losses(self) -> Counter[Loss]:
        with self._lock:
            return self._builder.losses + Counter(self._kernel_losses if self._closed else self._probe.losses())

    def close(self) -> None:
        self._probe.detach()
        with self._lock:
            if self._closed:
                return
            try:
                self._read()
                self._builder.settle_pages()
                self._kernel_losses = self._probe.losses()
            finally:
                self._closed = True
        self._probe.interrupt()
        self._reader.exception()
        self._probe.close()
        if self._tasks:
            self._tasks.close()

    def _read_until_closed(self) -> None:
        due = time.monotonic()  # for the next snapshot of the tasks
        while not self._closed and threading.main_thread().is_alive():
            has_news = self._probe.wait(max(0, due - time.monotonic()) if self._tasks else READ_EVERY)
            with self._lock:
                if has_news or not self._tasks:
                    self._read()
                if self._tasks and not self._closed and time.monotonic() >= due:
                    due = self._tasks.step() + time.monotonic()

    def _programs(self) -> dict[tuple[int, int], Program]:
        self._read()
        return self._builder.programs()

    def _read(self) -> None:
        if not self._closed:
            self._builder.read()
