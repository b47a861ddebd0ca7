"""A process's counts of requests, in an anonymous file that the agent finds among its descriptors.

So nothing is configured, no port is opened, and it works across containers. Like `labels`, this runs inside other
people's services: it keeps to Python 3.9 and imports next to nothing.

The file is a row of slots. The first has `MAGIC` and the time of its making. Each other has an endpoint's frame in
UTF-8, and then 64-bit counts by latency: first of the requests that succeeded, then of those that failed.
"""

from __future__ import annotations

import os
from _thread import allocate_lock
from bisect import bisect_left
from time import perf_counter, time

NAME = "perfsift-requests"
MAGIC = b"perfsif1"
BOUNDS = [2 ** (step / 2) / 4000 for step in range(39)]  # seconds: from 0.25 ms, up to two minutes and more
SLOTS, SLOT_BYTES, NAME_BYTES = 512, 1024, 400

_LAST = len(BOUNDS) - 1


def _memory_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create(NAME)
    import ctypes  # builds for old versions of glibc lack that function, such as conda's

    close_on_exec = 1
    if (file := int(ctypes.CDLL(None).memfd_create(NAME.encode(), close_on_exec))) < 0:
        raise OSError("memfd_create failed")
    return file


class _Counters:
    def __init__(self) -> None:
        self.lock = allocate_lock()
        self.places: dict[str, int] = {}
        self.counts: memoryview | None = None
        try:
            import mmap

            file = _memory_file()
            try:
                os.ftruncate(file, SLOTS * SLOT_BYTES)
                self.memory = mmap.mmap(file, SLOTS * SLOT_BYTES)  # which keeps a descriptor of its own
            finally:
                os.close(file)
        except (AttributeError, ImportError, OSError, TypeError):  # it is not Linux, so there is no agent either
            return
        self.counts = memoryview(self.memory).cast("Q")
        self.counts[1], self.memory[:8] = int(time()), MAGIC

    def add(self, frame: str) -> int:
        """Returns where the counts of a new endpoint begin, or 0 if there is no room."""
        if (start := (len(self.places) + 1) * SLOT_BYTES) >= len(self.memory):
            return 0
        name = frame.encode(errors="replace")[:NAME_BYTES]
        self.memory[start : start + len(name)] = name
        return self.places.setdefault(frame, (start + NAME_BYTES) // 8)


_of_process: dict[int, _Counters] = {}


def count(frame: str, began: float, has_failed: bool) -> None:
    """Counts a request that `began` at this reading of `perf_counter`, and has just ended."""
    bucket = bisect_left(BOUNDS, perf_counter() - began, 0, _LAST) + has_failed * len(BOUNDS)
    # A fork needs a file of its own, and servers written in C run no hook when they fork.
    if (counters := _of_process.get(pid := os.getpid())) is None:
        counters = _of_process.setdefault(pid, _Counters())
    if counters.counts is not None:
        with counters.lock:
            if place := counters.places.get(frame) or counters.add(frame):
                counters.counts[place + bucket] += 1
