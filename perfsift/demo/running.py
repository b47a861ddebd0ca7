"""The demo: releases a real service commit by commit under the sampler, into a folder that stays for the user."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TextIO, cast

from perfsift.config import Config
from perfsift.config.file import DEFAULT_FILE, load_config
from perfsift.core.errors import MachineError
from perfsift.core.optional import is_installed
from perfsift.demo import BURST, CALM, READY, STEPS, DemoRepository
from perfsift.profiler.recorder import Recorder
from perfsift.sim.folders import new_folder
from perfsift.store import Store

SERVICE = "shop"
RATE = 499
_HISTORY, _ANALYSIS, _EXTENDED, _EVERY = 4, 4, 2, 2  # in lengths of one release
_BURST_RELEASE = 2
_TICK = 0.1
_SETTINGS = """\
# Written by `perfsift demo`. The windows are seconds long so that it ends soon; a real service's are hours and days.
store: store
executor: {executor}
server: {{schedule: false}}  # the service has stopped, so later scans would have nothing to judge
services:
  shop:
    repo: repo
    bin: 1s
    check: {{warm_up: 0, margin: 6%}}  # a release runs for only seconds
    scans:
      - name: steps
        threshold: 3%
        every: {every}s
        history: {history}s
        analysis: {analysis}s
        extended: {extended}s
"""

Progress = Callable[[str, float], None]  # what is running, and the seconds since the last call


def unused_folder(name: str = "perfsift-demo") -> Path:
    """An earlier demo is never overwritten."""
    return next(path for number in count(1) if not (path := Path(name if number == 1 else f"{name}-{number}")).exists())


@dataclass(frozen=True)
class Demo:
    repository: DemoRepository
    config: Config
    release_seconds: int

    @classmethod
    def create(cls, folder: Path, release_seconds: int) -> "Demo":
        lengths = {"every": _EVERY, "history": _HISTORY, "analysis": _ANALYSIS, "extended": _EXTENDED}
        with new_folder(folder):
            folder.mkdir(parents=True, exist_ok=True)
            seconds = {name: length * release_seconds for name, length in lengths.items()}
            text = _SETTINGS.format(executor="ray" if is_installed("ray") else "local", **seconds)
            (folder / DEFAULT_FILE).write_text(text)
        return cls(DemoRepository.create(folder / "repo"), load_config(folder / DEFAULT_FILE), release_seconds)

    @property
    def seconds(self) -> int:
        return (_HISTORY + len(STEPS)) * self.release_seconds

    def release_all(self, recorder: Recorder, progress: Progress) -> tuple[int, int]:
        """Runs every revision in turn. Returns the times of the first scan that has its history, and of the last."""
        started = int(time.time())
        with self._serving(recorder):
            _wait(_HISTORY * self.release_seconds, "Sampling the first release", progress)
        for number, step in enumerate(STEPS, 1):
            self.repository.commit(step)
            with self._serving(recorder) as tell:
                if number == _BURST_RELEASE:
                    tell(BURST)
                    _wait(self.release_seconds * 0.8, "A burst of load", progress)
                    tell(CALM)
                seconds = self.release_seconds * (0.2 if number == _BURST_RELEASE else 1)
                _wait(seconds, f"Release {number} of {len(STEPS)}: {step.title}", progress)
        return started + self.config.service(SERVICE).scans[0].span, int(time.time())

    @contextmanager
    def _serving(self, recorder: Recorder) -> Iterator[Callable[[str], None]]:
        """Runs the checked-out revision, and stores its samples. Yields a way to tell it to switch its load."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        # In a session of its own, Ctrl-C does not reach it; it ends when its input closes.
        with recorder.launch(self.repository.command(), start_new_session=True, **pipes) as process:
            commands, replies = process.stdin, cast(TextIO, process.stdout)

            def expect(line: str) -> None:
                if replies.readline().strip() != line:
                    raise MachineError("the demo's service stopped", "Its own message, if any, is above.")

            def tell(line: str) -> None:
                print(line, file=commands)
                expect(line)

            expect(READY)
            yield tell
        Store.of(self.config).write(SERVICE, [recorder.take(self.repository.head)], self.config.service(SERVICE).bin)


def _wait(seconds: float, doing: str, progress: Progress) -> None:
    last = time.monotonic()
    end = last + seconds
    while last < end:
        time.sleep(min(_TICK, end - last))
        now = time.monotonic()
        progress(doing, now - last)
        last = now
