"""Tells the sampled pages by which a process has grown from those that it only borrowed."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

LEAST_AGE_NS = 2 * 10**9  # a page that is given back sooner is no growth
MAX_COUNTED = 1 << 17  # pages of one process

# Bits of /proc/PID/pagemap (Documentation/admin-guide/mm/pagemap.rst).
_PRESENT, _SWAPPED, _SHARED_OR_FILE, _EXCLUSIVE = (1 << bit for bit in (63, 62, 61, 56))


class _Fault(NamedTuple, Generic[T]):
    time_ns: int
    sample: T


class Pages(Generic[T]):
    """The sampled pages of one program. Each counts once, for the sample that touched it last before it stayed."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._new: dict[int, _Fault[T]] = {}
        self._counted: set[int] = set()

    def add(self, page: int, time_ns: int, sample: T) -> None:
        if page not in self._counted:
            self._new[page] = _Fault(time_ns, sample)

    def kept(self, before_ns: float) -> Iterator[T]:
        """Yield the samples of the pages that were touched before that time and are still the process's own."""
        if not (due := [page for page, fault in self._new.items() if fault.time_ns < before_ns]):
            return
        if len(self._counted) > MAX_COUNTED:
            self._counted.clear()
        for page, is_kept in zip(due, self._are_kept(due), strict=True):
            fault = self._new.pop(page)
            if is_kept:
                self._counted.add(page)
                yield fault.sample

    def unsettled(self) -> list[T]:
        """Return the samples that are left when the program has ended, and nothing can be asked of it."""
        return [fault.sample for fault in self._new.values()]

    def _are_kept(self, pages: list[int]) -> list[bool]:
        with suppress(OSError), open(f"/proc/{self._pid}/pagemap", "rb", buffering=0) as table:  # noqa: PTH123
            entries = [os.pread(table.fileno(), 8, 8 * page) for page in pages]
            if all(entries):  # or the process has just ended
                return [_is_own(int.from_bytes(entry, "little")) for entry in entries]
        return [True] * len(pages)


def _is_own(entry: int) -> bool:
    return not entry & _SHARED_OR_FILE and bool(entry & _SWAPPED or (entry & _PRESENT and entry & _EXCLUSIVE))
