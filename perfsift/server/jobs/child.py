"""Calls a function in a process of its own, which takes its CPU time, its memory and its crashes away from the server.

The child reads the call from standard input, and ends when that closes, so it does not outlive a server that is killed.
It writes what it logs to standard output, as JSON lines.
"""

import asyncio
import json
import logging
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from subprocess import PIPE
from typing import TextIO

from perfsift.core.errors import PerfsiftError
from perfsift.core.processes import Child, when_parent_ends
from perfsift.core.start_up import prepare_process
from perfsift.core.units import format_duration

GRACE_SECONDS = 5
_LONGEST_MESSAGE = 4000

log = logging.getLogger(__name__)


async def in_child(call: Callable[[], object], timeout: float, niceness: int) -> str:
    """Returns why the call failed, or nothing. It must be picklable."""
    try:
        child = Child([sys.executable, "-P", "-m", __name__, str(niceness)], own="group", stdin=PIPE, stdout=PIPE)
    except OSError as error:
        return f"its process could not start ({error.strerror})"
    failure, lines, loop = "", asyncio.StreamReader(), asyncio.get_running_loop()
    pipes = ExitStack()  # closing the child's input asks it to end
    try:
        async with asyncio.timeout(timeout):
            reader, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), child.stdout)
            pipes.callback(reader.close)
            writer, _ = await loop.connect_write_pipe(asyncio.Protocol, child.stdin)
            pipes.callback(lambda: None if writer.is_closing() else writer.abort())
            writer.write(pickle.dumps(call))
            async for line in lines:
                level, message = json.loads(line)
                if level == logging.CRITICAL:
                    failure = message
                else:
                    log.log(level, "%s", message)
            while (status := child.poll()) is None:  # its output closes a moment before it ends
                await asyncio.sleep(0.01)
    except TimeoutError:
        return f"it was stopped after {format_duration(timeout)}"
    finally:
        pipes.close()
        await asyncio.sleep(0)  # the loop closes them in its next turn
        await asyncio.to_thread(child.close, GRACE_SECONDS)
        if child.returncode:
            child.kill()  # what it left running
    if status < 0:
        hint = ", as when memory runs out" if status == -signal.SIGKILL else ""
        return f"its process was ended by signal {-status}{hint}"
    return failure or (f"its process ended with status {status}; the server's log says why" if status else "")


class _ToParent(logging.Handler):
    def __init__(self, pipe: TextIO) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            print(json.dumps([record.levelno, record.getMessage()[:_LONGEST_MESSAGE]]), file=self._pipe, flush=True)


def _shut_down() -> None:
    sys.unraisablehook = lambda _: None  # a library that is being loaded may swallow the interrupt, and would print it
    os.kill(os.getpid(), signal.SIGINT)  # so that Ray is shut down in order
    time.sleep(GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


def _main() -> int:
    os.nice(int(sys.argv[1]))
    orders, ours = os.dup(0), logging.getLogger("perfsift")
    ours.addHandler(_ToParent(os.fdopen(os.dup(1), "w")))
    ours.setLevel(logging.INFO)
    os.dup2(2, 1)  # a library may print
    try:
        prepare_process()
        call = pickle.load(sys.stdin.buffer)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        when_parent_ends(orders, _shut_down)
        call()
    except PerfsiftError as error:
        ours.critical("%s", error)
        return error.exit_code
    except (KeyboardInterrupt, EOFError):
        return 128 + signal.SIGINT
    return 0


if __name__ == "__main__":
    sys.exit(_main())
