"""The signals that ask for an end."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Only notes them, so that none can interrupt a write."""
    caught: list[int] = []
    with ExitStack() as restore:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                before = signal.signal(number, lambda received, _: caught.append(received))
                restore.callback(signal.signal, number, before)
        yield caught
