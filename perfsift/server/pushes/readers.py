"""Where pushes are parsed: in the server's threads, and in further processes once those fall behind.

Parsing holds the interpreter's lock, so threads alone cannot use more than one core.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TypeVar

from fastapi import HTTPException

from perfsift.core.allocator import keep_freed_memory
from perfsift.core.processes import when_parent_ends

T = TypeVar("T")

MOST_WAITING = 500  # more would wait longer than clients do
MOST_PROCESSES = 4
_THREADS = 2  # with one, a large push would hold up all others
_BEHIND = 8


@dataclass
class _Lane:
    executor: Executor
    width: int  # how many cores it can use
    waiting: int = 0


class Readers:
    def __init__(self) -> None:
        self._threads = _Lane(ThreadPoolExecutor(_THREADS, "perfsift-reader"), 1)
        self._processes: _Lane | None = None
        self._starting: list[Future[int]] = []

    async def run(self, read: Callable[[], T]) -> T:
        """`read` must be picklable."""
        lanes = [self._threads]
        if self._processes and all(started.done() for started in self._starting):
            lanes.insert(0, self._processes)  # they win a tie, which leaves the server free to reply
        elif not self._processes and self._threads.waiting >= _BEHIND:
            with suppress(OSError):  # the threads go on alone
                self._start_processes()
        if sum(lane.waiting for lane in lanes) >= MOST_WAITING:
            raise HTTPException(503, "The server has too many pushes to read. Try again.", {"Retry-After": "10"})
        lane = min(lanes, key=lambda lane: lane.waiting // lane.width)
        lane.waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(lane.executor, read)
        except BrokenExecutor:
            self._processes = None if self._processes is lane else self._processes
            raise HTTPException(503, "The process that read this push has died. Try again.") from None
        finally:
            lane.waiting -= 1

    def close(self) -> None:
        if self._processes:
            self._processes.executor.shutdown(cancel_futures=True)

    def _start_processes(self) -> None:
        width = max(1, min(len(os.sched_getaffinity(0)) - 1, MOST_PROCESSES))
        pool = ProcessPoolExecutor(width, multiprocessing.get_context("spawn"), _prepare)
        self._processes, self._starting = _Lane(pool, width), [pool.submit(os.getpid) for _ in range(width)]


def tune_memory() -> None:
    """Each push makes thousands of lists and no cycles, and every collection would walk the libraries again."""
    gc.freeze()
    gc.set_threshold(50_000)
    keep_freed_memory()


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which then ends this
    if server := multiprocessing.parent_process():
        when_parent_ends(server.sentinel, lambda: os._exit(0))
    logging.getLogger("perfsift").addHandler(logging.NullHandler())  # the threads meet the same warnings
    import_module("perfsift.server.pyroscope.routes")
    import_module("perfsift.server.otlp")
    tune_memory()
