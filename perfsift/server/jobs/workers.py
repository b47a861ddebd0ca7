"""Runs a large service's queries in processes of their own, so that no page can take the server's memory or time."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from fastapi import HTTPException

from perfsift.config import Config
from perfsift.core import progress
from perfsift.core.allocator import keep_freed_memory
from perfsift.core.errors import MachineError, PerfsiftError, TooLargeError
from perfsift.core.processes import when_parent_ends
from perfsift.core.units import format_duration
from perfsift.server.jobs.runner import NICENESS
from perfsift.store import Store
from perfsift.store.stack_files import has_many_stacks

T = TypeVar("T")

_AT_ONCE, _MOST_WAITING = 2, 8  # each holds one of the server's threads, which pushes need too
_LOOK_EVERY = 0.02  # seconds
_LIBRARIES = 500_000_000  # bytes that a worker may take beyond the service's `memory`
_PRELOADED = ["perfsift.queries.exploring", "perfsift.queries.explaining", "perfsift.queries.cases", __name__]
_PRELOADED += ["pandas"]  # or pyarrow would load it in each query
_NARROW = "Choose a shorter span, or raise {}."


@dataclass
class Progress:
    """How far a query is. Each of its passes reads some parts of the store."""

    waiting: bool = True
    passes: int = 0
    done: int = 0
    parts: int = 0


class Workers:
    """Each query gets a new process, forked from one that has loaded the libraries, and gives all its memory back."""

    def __init__(self, config: Config) -> None:
        self.running: dict[str, Progress] = {}
        self._config, self._store = config, Store.of(config)
        self._places, self._queue = threading.Semaphore(_AT_ONCE), threading.Semaphore(_AT_ONCE + _MOST_WAITING)

    def run(self, query: Callable[..., T], service: str, *arguments: object, key: str = "") -> T:
        """Return `query(config, service, *arguments)`. Meanwhile `running` has its progress under `key`."""
        if not self._store.despite_damage(service, lambda: has_many_stacks(self._store.files(service))):
            return query(self._config, service, *arguments)
        memory, timeout = self._config.service(service).memory + _LIBRARIES, self._config.server.query_timeout
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        with self._turn(key) as state:
            answers, theirs = context.Pipe(duplex=False)
            worker = context.Process(target=_work, args=(theirs, query, self._config, service, *arguments), daemon=True)
            with theirs:
                worker.start()
            try:
                deadline = time.monotonic() + timeout
                while time.monotonic() < deadline:
                    if _resident_bytes(worker.pid) > memory:
                        raise TooLargeError(
                            f"this needs over {memory / 1e6:,.0f} MB", _NARROW.format("the service's `memory`")
                        )
                    if answers.poll(_LOOK_EVERY):
                        match answers.recv():
                            case "answer", answer:
                                return answer  # type: ignore[no-any-return]
                            case "error", error:
                                raise error
                            case "progress", (done, parts):
                                state.passes, state.done, state.parts = state.passes + (not done), done, parts
                raise TooLargeError(
                    f"this takes over {format_duration(timeout)}", _NARROW.format("`server.query_timeout`")
                )
            except EOFError:
                raise MachineError(
                    "the process of a query has died", "Check the log and the machine's memory."
                ) from None
            finally:
                answers.close()
                worker.kill()
                worker.join()

    @contextmanager
    def _turn(self, key: str) -> Iterator[Progress]:
        if not self._queue.acquire(blocking=False):
            raise HTTPException(503, "The server has too many large queries. Try again.", {"Retry-After": "10"})
        self.running[key] = state = Progress()
        try:
            with self._places:
                state.waiting = False
                yield state
        finally:
            self.running.pop(key, None)
            self._queue.release()


def _resident_bytes(pid: int | None) -> int:
    """Only Linux tells, and only while the process lives."""
    with suppress(OSError):
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def _work(answers: Connection, query: Callable[..., object], *arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which then ends this
    if server := multiprocessing.parent_process():
        when_parent_ends(server.sentinel, lambda: os._exit(0))
    os.nice(NICENESS)
    gc.disable()  # it makes millions of objects, and ends soon
    keep_freed_memory()
    progress.listeners.append(lambda done, parts: answers.send(("progress", (done, parts))))
    try:
        answers.send(("answer", query(*arguments)))
    except PerfsiftError as error:
        answers.send(("error", error))
