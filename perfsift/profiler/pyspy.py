"""Runs py-spy for a while on one process, and reads what it saw."""

import json
import os
import re
import shutil
import signal
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from perfsift.core import frames
from perfsift.core.errors import MachineError
from perfsift.core.model import Stack
from perfsift.core.processes import Child
from perfsift.ebpf.abi import MAX_FRAMES
from perfsift.profiler import procfs

TIMEOUT = 60  # seconds for py-spy to start, or to write its file
_LONGEST = 120  # seconds after which it ends by itself, should perfsift be killed


def find_py_spy() -> str:
    """Return py-spy's path. The one beside perfsift comes first, as its environment need not be active."""
    folders = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
    if not (program := shutil.which("py-spy", path=os.pathsep.join(folders))):
        raise MachineError("py-spy is not installed", "Install it with: pip install py-spy")
    return program


class Thread(NamedTuple):
    id: int | None  # the kernel's, which only CPython 3.11 and later keep
    samples: list[Stack]  # in order; that of a thread without Python frames is empty


class Result(NamedTuple):
    threads: list[Thread]
    errors: int
    failure: str  # py-spy's own words, if it could not sample at all


class Run:
    """One py-spy process. It writes its samples only when it ends, and without their times."""

    def __init__(self, program: str, pid: int, rate: int, only_with_gil: bool) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="perfsift-")
        self._output, self._log = Path(self._folder.name, "samples"), Path(self._folder.name, "log")
        options = f"--pid {pid} --rate {rate} --duration {_LONGEST} --format speedscope --function --full-filenames"
        options += " --nonblocking"  # pausing a process wakes its sleeping threads, which then count as busy
        options += " --gil" * only_with_gil
        with self._log.open("wb") as log:
            self._process = Child(
                [program, "record", *options.split(), "--output", self._output],
                stdout=log,
                stderr=log,
                own="session",  # or Ctrl-C would reach it before it is ready for one
            )

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def is_sampling(self) -> bool:
        """Return whether it samples and handles SIGINT. Any sooner, that signal would end it without a file."""
        if self.has_ended() or b"Sampling process" not in self._log.read_bytes():
            return False
        caught = re.search(r"\nSigCgt:\s*(\w+)", procfs.read(self._process.pid, "status"))
        return bool(caught and int(caught[1], 16) >> (signal.SIGINT - 1) & 1)

    def stop(self) -> None:
        self._process.send_signal(signal.SIGINT if self.is_sampling() else signal.SIGKILL)

    def finish(self, name: Callable[[str, str, int], str]) -> Result:
        """Wait for the end that `stop` asked for, and return the samples."""
        with self._folder:
            self._process.close(TIMEOUT)
            log = self._log.read_text(errors="replace")
            try:
                threads = read_speedscope(self._output.read_bytes(), name)
            except (OSError, ValueError):
                failure = re.search(r"^(?:Error: |(?=Permission))(.+)", log, re.MULTILINE)
                return Result([], 0, failure[1] if failure else "")
        errors = re.search(r"Errors: (\d+)", log)
        return Result(threads, int(errors[1]) if errors else 0, "")


def read_speedscope(content: bytes, name: Callable[[str, str, int], str]) -> list[Thread]:
    """Return the threads in py-spy's output, or raise `ValueError`. `name` makes a frame of function, file and line."""

    def frame(function: object, file: object, line: object) -> str:
        if not (isinstance(function, str) and isinstance(file, str) and isinstance(line, int)):
            raise ValueError("not a frame")
        return name(function, file, line) if line or function != file else ""  # 3.13's shim under __init__

    def stack(numbers: list[int]) -> Stack:
        whole = tuple(filter(None, map(names.__getitem__, numbers)))
        return (frames.TRUNCATED, *whole[-MAX_FRAMES:]) if len(whole) > MAX_FRAMES else whole

    try:
        speedscope = json.loads(content)
        names = dict(
            enumerate(frame(entry["name"], entry["file"], entry["line"]) for entry in speedscope["shared"]["frames"])
        )
        threads = []
        for thread in speedscope["profiles"]:
            number = re.match(r"Thread (\d+) ", thread["name"])
            threads.append(Thread(int(number[1]) if number else None, list(map(stack, thread["samples"]))))
    except (LookupError, TypeError, RecursionError) as error:
        raise ValueError("not py-spy's speedscope") from error
    return threads
