"""Lets long work say how far it is, to whoever in this process listens."""

from collections.abc import Callable

listeners: list[Callable[[int, int], None]] = []


def report(done: int, total: int) -> None:
    """Say how many of the store's parts the current step has read."""
    for listener in listeners:
        listener(done, total)
