"""Child processes: starting them, limiting their time, and ending them with all that they started.

Only the standard library is used here, because the agent's install has little else.
"""

import ctypes
import math
import os
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from subprocess import DEVNULL, PIPE, CompletedProcess, TimeoutExpired
from typing import Any, Literal

Command = Sequence[str | os.PathLike[str]]
# Either keeps Ctrl-C from the child. A session also takes its terminal away, but Linux weighs niceness only within one.
Isolation = Literal["group", "session"]

PR_SET_CHILD_SUBREAPER, PR_SET_PTRACER = 36, 0x59616D61

# Reads a process group's id, and kills the group when its input closes, as it does however its parent ends.
_WATCHDOG = 'read -r group || exit; read -r _; kill -s KILL -- "-$group"'
_POLL_SECONDS = 0.05
_libc = ctypes.CDLL(None)


class Child(subprocess.Popen[bytes]):
    """A `Popen` that has no input by default, and is killed if it still runs at the end of a `with` block.

    With `own`, it leads a process group or a session, and `kill` reaches all of that. With `end_with_parent` as well,
    a watchdog kills the group even if this process gets SIGKILL.
    """

    def __init__(
        self, command: Command, own: Isolation | None = None, end_with_parent: bool = False, **options: Any
    ) -> None:
        self._leads_group, self._watchdog = bool(own), None
        if own and end_with_parent:
            self._watchdog = Child(["/bin/sh", "-c", _WATCHDOG], "group", stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
        options = {"stdin": DEVNULL, "process_group": 0 if own == "group" else None} | options
        try:
            super().__init__(command, start_new_session=own == "session", **options)
        except BaseException:
            if self._watchdog:
                self._watchdog.close()
            raise
        if self._watchdog and self._watchdog.stdin:
            os.write(self._watchdog.stdin.fileno(), b"%d\n" % self.pid)

    def kill(self) -> None:
        if self._leads_group:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        super().kill()

    def close(self, grace: float = 0) -> None:
        """Gives the child `grace` seconds to end, then kills it, reaps it and closes its pipes."""
        try:
            with suppress(TimeoutExpired):
                self.wait(grace)
        finally:
            if self.returncode is None:
                self.kill()
            if self._watchdog:
                self._watchdog.close()
            with suppress(BrokenPipeError):
                super().__exit__(None, None, None)

    def __exit__(self, *_: object) -> None:
        self.close()


def run(
    command: Command, input: bytes = b"", timeout: float = math.inf, idle_timeout: float = math.inf, **options: Any
) -> CompletedProcess[bytes]:
    """Runs a `Child` to its end, and returns its status and both outputs.

    Raises `TimeoutExpired` after `timeout` seconds, or after `idle_timeout` without output. Unlike `subprocess.run`, it
    does not wait for a daemon that has inherited the pipes, such as a shared ssh connection.
    """
    started = last_output = time.monotonic()
    with (
        Child(command, stdin=PIPE if input else DEVNULL, stdout=PIPE, stderr=PIPE, **options) as child,
        selectors.PollSelector() as selector,
    ):
        assert child.stdout and child.stderr  # noqa: PT018
        output, errors, unsent = bytearray(), bytearray(), memoryview(input)
        selector.register(child.stdout, selectors.EVENT_READ, output)
        selector.register(child.stderr, selectors.EVENT_READ, errors)
        if child.stdin:
            os.set_blocking(child.stdin.fileno(), False)
            selector.register(child.stdin, selectors.EVENT_WRITE)
        while True:
            if (left := min(started + timeout, last_output + idle_timeout) - time.monotonic()) <= 0:
                raise TimeoutExpired(command, time.monotonic() - started)
            if not selector.get_map():
                status = child.wait(left if left < math.inf else None)
                break
            ended = child.poll()
            if not (ready := selector.select(_POLL_SECONDS if ended is None else 0)) and ended is not None:
                status = ended
                break
            for key, _ in ready:
                if child.stdin and key.fileobj is child.stdin:
                    if not (unsent := _send(key.fd, unsent)):
                        selector.unregister(child.stdin)
                        child.stdin.close()
                elif piece := os.read(key.fd, 1 << 16):
                    key.data.extend(piece)
                    last_output = time.monotonic()
                else:
                    selector.unregister(key.fileobj)
    return CompletedProcess(command, status, bytes(output), bytes(errors))


def _send(pipe: int, data: memoryview) -> memoryview:
    """Writes what the pipe takes and returns the rest, which is nothing once the reader has gone."""
    try:
        return data[os.write(pipe, data) :]
    except BrokenPipeError:
        return data[:0]


def terminate(running: Callable[[], Iterable[int]], grace: float) -> None:
    """Sends SIGTERM, and after `grace` seconds SIGKILL, to each process that `running` lists, until it lists none."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        deadline, signalled = time.monotonic() + grace, set[int]()
        while (pids := set(running())) and time.monotonic() < deadline:
            for pid in pids - signalled:
                with suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, number)
            signalled |= pids
            time.sleep(0.01)


def when_parent_ends(pipe: int, action: Callable[[], object]) -> None:
    """For use in a child: calls `action` in a thread once the parent's end of `pipe` closes."""

    def watch() -> None:
        os.read(pipe, 1)
        action()

    threading.Thread(target=watch, daemon=True).start()


def prctl(option: int, value: int) -> None:
    """Sets an attribute of this process, as Linux's prctl(2) does."""
    _libc.prctl(option, ctypes.c_ulong(value), 0, 0, 0)
