"""Runs a user's command at two commits, each in a worktree of its own, under the sampler."""

import os
import signal
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import IO

from perfsift.core.git import environment_without_redirects
from perfsift.core.model import Stack
from perfsift.core.names import normal_frame
from perfsift.core.worktree import Worktree, open_worktree
from perfsift.profiler.children import Children
from perfsift.profiler.recorder import Recorder
from perfsift.rootcause.proof import RunFailedError, Samples

RATE = 499
_LAST_OUTPUT = 400  # bytes


@dataclass(frozen=True)
class Workload:
    """Shell commands from the command line. `setup` runs once after each checkout, and is not measured."""

    run: str
    setup: str | None
    timeout: float
    together: bool  # both commits run at once on one processor, where a neighbour's noise hits them alike


class _Side:
    def __init__(self, worktree: Worktree, folder: Path, recorder: Recorder, output: IO[bytes]) -> None:
        self.worktree, self.folder, self.recorder, self.output = worktree, folder, recorder, output
        self.commit = ""
        self._normal = cache(normal_frame)

    @contextmanager
    def running(self, command: str, timeout: float, processor: int | None = None) -> Iterator[None]:
        """Starts the command, and on leaving waits for it. Raises `RunFailedError` if it fails."""
        if not self.folder.is_dir():
            raise RunFailedError(self.commit, "the service's folder does not exist yet")
        self.output.seek(0)
        self.output.truncate()
        streams = {"stdin": subprocess.DEVNULL, "stdout": self.output, "stderr": self.output}
        # Each process would lay out its dictionaries and sets anew, which moves its speed by some percent.
        environment = {"PYTHONHASHSEED": "0"} | environment_without_redirects() | {"PWD": str(self.folder)}
        with _on_processor(processor):
            child = self.recorder.launch(
                ["/bin/sh", "-c", command], cwd=self.folder, env=environment, process_group=0, **streams
            )
        try:
            yield
            problem = f"it exited with status {status}" if (status := child.wait(timeout)) else ""
        except subprocess.TimeoutExpired:
            problem = f"it ran for more than {timeout:g} s"
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
        if problem:
            self.output.seek(max(self.output.seek(0, os.SEEK_END) - _LAST_OUTPUT, 0))
            said = self.output.read().decode(errors="replace").strip().splitlines()[-1:]
            raise RunFailedError(self.commit, ", after ".join([problem, *map(repr, said)]))

    def take(self) -> Samples:
        samples: Counter[Stack] = Counter()
        for stack, number in self.recorder.take().merged().items():
            samples[tuple(filter(None, map(self._normal, stack)))] += number
        return samples


class PairedRuns:
    def __init__(self, workload: Workload, sides: Sequence[_Side]) -> None:
        self._workload, self._sides = workload, list(sides)

    def pairs(self, old: str, new: str) -> Iterator[tuple[Samples, Samples]]:
        """Yields the samples of one run of each commit, without end. They take turns to go first."""
        workload, sides = self._workload, self._sides
        if old == sides[1].commit or new == sides[0].commit:
            sides.reverse()
        for side, commit in zip(sides, (old, new), strict=True):
            self._check_out(side, commit)
        processor = max(os.sched_getaffinity(0))
        for number in count():
            first, second = sides[:: -1 if number % 2 else 1]
            if workload.together:
                with (
                    first.running(workload.run, workload.timeout, processor),
                    second.running(workload.run, workload.timeout, processor),
                ):
                    pass
            else:
                for side in (first, second):
                    with side.running(workload.run, workload.timeout):
                        pass
            yield sides[0].take(), sides[1].take()

    def _check_out(self, side: _Side, commit: str) -> None:
        """The first run at a commit is not measured, as it fills caches such as Python's compiled files."""
        if side.commit != commit:
            side.commit = commit
            try:
                side.worktree.check_out(commit)
                for command in filter(None, (self._workload.setup, self._workload.run)):
                    with side.running(command, self._workload.timeout):
                        pass
            except RunFailedError:
                side.commit = ""
                raise
        side.recorder.take()


@contextmanager
def open_paired_runs(repo: Path, prefix: str, commit: str, workload: Workload) -> Iterator[PairedRuns]:
    """Yields two worktrees of the repository, in whose folder `prefix` the commands run. Nothing outlives them."""
    with ExitStack() as stack:
        sides = []
        for _ in range(2):
            worktree = stack.enter_context(open_worktree(repo, commit))
            folder = worktree.root / prefix
            recorder = stack.enter_context(Recorder(RATE, roots=[str(worktree.root.resolve())]))
            sides.append(_Side(worktree, folder, recorder, stack.enter_context(tempfile.TemporaryFile())))
        stack.enter_context(Children())
        yield PairedRuns(workload, sides)


@contextmanager
def _on_processor(processor: int | None) -> Iterator[None]:
    """A child inherits the processors that its parent may use."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, allowed if processor is None else {processor})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
