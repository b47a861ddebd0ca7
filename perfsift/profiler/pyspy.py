"""Runs py-spy for a short while on one process, and reads what it saw."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from perfsift import frames
from perfsift.ebpf.abi import MAX_FRAMES
from perfsift.errors import MachineError
from perfsift.model import Stack
from perfsift.profiler.naming import Namer

_PATIENCE = 5  # seconds for py-spy to write its file
_LONGEST = 30  # seconds after which it ends by itself, should perfsift be killed


def find_py_spy() -> str:
    """The one beside perfsift comes first, as its environment need not be active."""
    folders = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
    if not (program := shutil.which("py-spy", path=os.pathsep.join(folders))):
        raise MachineError("py-spy is not installed", "Install it with: pip install py-spy")
    return program


class Findings(NamedTuple):
    stacks: Counter[Stack]
    errors: int
    failure: str  # py-spy's own words, if it could not sample at all


class Slice:
    """One run of py-spy. Its output has no times, so a run is kept within one second of the clock."""

    def __init__(self, program: str, pid: int, rate: int, namer: Namer) -> None:
        self.second = int(time.time())
        self._namer = namer
        self._folder = tempfile.TemporaryDirectory(prefix="perfsift-")
        self._output, self._log = Path(self._folder.name, "samples"), Path(self._folder.name, "log")
        options = f"--pid {pid} --rate {rate} --duration {_LONGEST} --format speedscope --function --full-filenames"
        options += " --nonblocking"  # pausing a process wakes its sleeping threads, which then count as busy
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [program, "record", *options.split(), "--output", self._output],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # or Ctrl-C would reach it before it is ready for one
            )

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def is_starting(self) -> bool:
        return not self.has_ended() and b"Sampling process" not in self._log.read_bytes()

    def stop(self) -> None:
        self._process.send_signal(signal.SIGINT)

    def finish(self, roots: Sequence[str]) -> Findings:
        """Waits for the end that `stop` asked for."""
        with self._folder:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_PATIENCE)
            self._process.kill()
            self._process.wait()
            log = self._log.read_text(errors="replace")
            try:
                stacks = self._stacks(json.loads(self._output.read_bytes()), roots)
            except (OSError, ValueError, LookupError, TypeError):
                failure = re.search(r"^(?:Error: |(?=Permission))(.+)", log, re.MULTILINE)
                return Findings(Counter(), int("Sampling process" in log), failure[1] if failure else "")
        errors = re.search(r"Errors: (\d+)", log)
        return Findings(stacks, int(errors[1]) if errors else 0, "")

    def _stacks(self, speedscope: Any, roots: Sequence[str]) -> Counter[Stack]:
        names = [
            self._namer.frame(frame["name"], frame["file"], frame["line"], tuple(roots))
            if frame["line"] or frame["name"] != frame["file"]
            else ""  # 3.13's shim under __init__
            for frame in speedscope["shared"]["frames"]
        ]
        stacks: Counter[Stack] = Counter()
        for thread in speedscope["profiles"]:
            for numbers in thread["samples"]:
                stack = tuple(names[number] for number in numbers if names[number])
                stacks[(frames.TRUNCATED, *stack[-MAX_FRAMES:]) if len(stack) > MAX_FRAMES else stack] += 1
        del stacks[()]
        return stacks
