"""Takes snapshots of the watched processes' tasks, as often as a budget of CPU time allows."""

import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack
from typing import NamedTuple

from perfsift.ebpf.abi import Interpreter
from perfsift.profiler.memory import memory_of
from perfsift.profiler.sampler import Counts
from perfsift.profiler.tasks.objects import Objects
from perfsift.profiler.tasks.registry import Registry
from perfsift.profiler.tasks.snapshot import LAYOUTS, Snapshots

SEARCH_EVERY = 1.0  # seconds
PERIODS_PER_SNAPSHOT = 5  # at least; so 20 snapshots a second at the default rate
CPU_PER_PERIOD = 50e-6  # seconds that snapshots may take; half a percent of a core at the default rate
_FORGET_EVERY = 60.0


class Program(NamedTuple):
    """A running CPython."""

    tag: Hashable
    minor: int
    interpreter: Interpreter
    frame_of: Callable[[str, str], str]  # from a function's name and file


class _Reader:
    def __init__(self, pid: int, program: Program) -> None:
        self.tag = program.tag
        self.opened = ExitStack()
        objects = Objects(self.opened.enter_context(memory_of(pid)), program.minor, program.interpreter.layout)
        self.registry = Registry(objects, program.interpreter)
        self.snapshots = Snapshots(objects, program.frame_of)


class TaskSampler:
    """`programs` returns those that are watched now, by their process's id and its count of execs."""

    def __init__(self, rate: int, programs: Callable[[], Mapping[tuple[int, int], Program]]) -> None:
        self._period, self._programs = 1 / rate, programs
        self._readers: dict[tuple[int, int], _Reader] = {}
        self._counts: dict[Hashable, Counts] = defaultdict(Counter)
        self._searched = self._forgotten = self._taken = 0.0
        self._cost = 0.0  # of a snapshot, as a moving average

    def step(self) -> float:
        """Take a snapshot, which stands for the time since the last, and return the seconds until the next."""
        now, start = time.monotonic(), time.thread_time()
        microseconds, second = 1e6 * (now - self._taken), int(time.time())
        self._taken = now
        for reader in self._readers.values():
            if reader.registry.is_found:
                for stack, share in reader.snapshots.take(reader.registry.tasks()):
                    self._counts[reader.tag][second, stack] += round(share * microseconds)
        self._cost += (time.thread_time() - start - self._cost) / 8
        if now - self._searched >= SEARCH_EVERY:
            self._search(now)
        if not any(reader.registry.is_found for reader in self._readers.values()):
            return SEARCH_EVERY
        periods = max(PERIODS_PER_SNAPSHOT, self._cost / CPU_PER_PERIOD)
        return periods * self._period * random.uniform(0.5, 1.5)  # or it could keep step with the program

    def take(self) -> dict[Hashable, Counts]:
        """Return the microseconds since the last call, by tag."""
        counts, self._counts = self._counts, defaultdict(Counter)
        return counts

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].opened.close()

    def _search(self, now: float) -> None:
        self._searched, programs = now, self._programs()
        for key in self._readers.keys() - programs.keys():
            self._readers.pop(key).opened.close()
        for key, program in programs.items():
            if program.minor in LAYOUTS:
                reader = self._readers[key] = self._readers.get(key) or _Reader(key[0], program)
                reader.tag = program.tag
                reader.registry.search()
        if now - self._forgotten >= _FORGET_EVERY:
            self._forgotten = now
            for reader in self._readers.values():
                reader.snapshots.forget_code()
