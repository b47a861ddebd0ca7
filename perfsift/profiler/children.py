"""Keeps hold of everything that a launched command starts, so that none of it outlives the recording."""

import logging
import os
import subprocess
from contextlib import suppress
from typing import Any, Self

from perfsift.core.processes import PR_SET_CHILD_SUBREAPER, prctl, terminate
from perfsift.profiler import procfs

GRACE = 3.0  # seconds between SIGTERM and SIGKILL

log = logging.getLogger(__name__)


class Children:
    """While it is open, this process adopts its orphaned descendants. On leaving it ends those that began meanwhile."""

    def __init__(self) -> None:
        self.command: subprocess.Popen[Any] | None = None
        self._earlier = set(procfs.children(os.getpid()))

    def __enter__(self) -> Self:
        prctl(PR_SET_CHILD_SUBREAPER, 1)
        return self

    def __exit__(self, *_: object) -> None:
        if self.command and self.command.poll() is not None and (left := self._running()):
            log.warning("ending the processes that the command left running: %s", ", ".join(map(str, left)))
        terminate(self._running, GRACE)
        self.reap()
        prctl(PR_SET_CHILD_SUBREAPER, 0)

    def reap(self) -> None:
        """Clears away the adopted processes that have ended."""
        with suppress(ChildProcessError):
            while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                if ended.si_pid in self._earlier:
                    return
                if self.command and self.command.returncode is None and ended.si_pid == self.command.pid:
                    self.command.poll()
                else:
                    os.waitpid(ended.si_pid, os.WNOHANG)

    def _running(self) -> list[int]:
        return procfs.family(set(procfs.children(os.getpid())) - self._earlier)
