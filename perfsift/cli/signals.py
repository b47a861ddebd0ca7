"""Lets a command that is asked to end tidy up first."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def cleaning_up_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into an exit, or they would leave a worktree behind."""
    # One that is ignored, as under nohup, stays so.
    signals = [ending for ending in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(ending) is signal.SIG_DFL]
    for ending in signals:
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for ending in signals:
            signal.signal(ending, signal.SIG_DFL)
