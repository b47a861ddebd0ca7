"""Starts tasks ahead of their results, but only so far."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def ahead(items: Iterable[T], most: int) -> Iterator[T]:
    """Yield the items, having drawn up to `most` of them before they are asked for."""
    drawn = deque[T]()
    for item in items:
        drawn.append(item)
        if len(drawn) >= most:
            yield drawn.popleft()
    while drawn:
        yield drawn.popleft()
