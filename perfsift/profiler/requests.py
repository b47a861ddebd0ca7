"""Collects what the middleware counts in the watched processes. `core/counters` describes its file."""

import os
import random
import stat
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from perfsift.core import counters
from perfsift.core.frames import join_frame
from perfsift.core.model import Ints, Profile, Stack
from perfsift.core.requests import is_endpoint, request_stack
from perfsift.profiler.caches import LruCache

_LINK = f"/memfd:{counters.NAME} (deleted)"
_LONGEST_PAUSE = 30.0  # seconds between two searches of a process that has served no request so far
_MOST_AT_ONCE = 10**8  # requests in one bucket between two readings; the file is the service's, and may hold anything
_MOST_KNOWN = 4096
_WORDS, _NAME_WORDS = counters.SLOT_BYTES // 8, counters.NAME_BYTES // 8


@dataclass
class _File:
    """It is held open, so that its last counts outlive the process."""

    descriptor: int
    path: str  # of the process's own descriptor
    tag: Hashable
    read_at: float
    counts: Ints = field(default_factory=lambda: np.zeros((0, _WORDS - _NAME_WORDS), np.int64))


class RequestCollector:
    """Reads each file at every `poll`, and spreads the new requests evenly over the time since the last."""

    def __init__(self) -> None:
        self._began = int(time.time())
        self._files: dict[tuple[int, int], _File] = {}  # by process and inode
        self._known: LruCache[int, None] = LruCache(_MOST_KNOWN)  # every inode that has been read
        self._searches: dict[int, tuple[float, float]] = {}  # when each process was first seen, and is next due
        self._counts: defaultdict[Hashable, Counter[tuple[int, Stack]]] = defaultdict(Counter)

    def poll(self, watched: Mapping[int, Hashable]) -> None:
        """`watched` has the tag of each process. The others have ended, and are read one last time."""
        now = time.time()
        for (pid, inode), file in list(self._files.items()):
            self._read(file, now)
            if pid in watched and _inode_of(file.path) == inode:
                file.tag = watched[pid]
            else:  # it has ended, or become another program
                os.close(self._files.pop((pid, inode)).descriptor)
        counting = {pid for pid, _ in self._files}
        self._searches = {pid: self._searches.get(pid, (now, now)) for pid in watched if pid not in counting}
        for pid, (first, due) in sorted(self._searches.items()):
            if due <= now:
                self._searches[pid] = first, now + min((now - first) / 4, _LONGEST_PAUSE)
                self._search(pid, watched[pid], now)

    def take_by_tag(self) -> dict[Hashable, Profile]:
        """Return the requests since the last take."""
        counts, self._counts = self._counts, defaultdict(Counter)
        return {tag: Profile.from_counts(own, type="requests") for tag, own in counts.items()}

    def close(self) -> None:
        self.poll({})

    def _search(self, pid: int, tag: Hashable, now: float) -> None:
        """A fork also has its parent's file, which must count once. Parents are searched first."""
        for descriptor, path in _opened(pid):
            facts, head = os.fstat(descriptor), b""
            if stat.S_ISREG(facts.st_mode) and facts.st_ino not in self._known:
                head = os.pread(descriptor, 16, 0)
            if not head.startswith(counters.MAGIC) or len(head) < 16:
                os.close(descriptor)
                continue
            made = int(np.frombuffer(head, np.int64)[1])
            is_new = max(self._began, now - 2 * _LONGEST_PAUSE) <= made <= now
            self._known[facts.st_ino] = None
            self._files[pid, facts.st_ino] = file = _File(descriptor, path, tag, made if is_new else now)
            self._read(file, now, is_kept=is_new)  # older requests cannot be dated

    def _read(self, file: _File, now: float, is_kept: bool = True) -> None:
        size = len(file.counts) + 8
        while len(slots := _slots(file.descriptor, size)) == size and size < counters.SLOTS:
            size *= 4
        counts, earlier = slots[:, _NAME_WORDS:], file.counts[: len(slots)]
        added = counts - np.pad(earlier, ((0, len(counts) - len(earlier)), (0, 0)))
        progress = _progress(max(file.read_at, now - 2 * _LONGEST_PAUSE), now)
        file.counts, file.read_at = counts, now
        for slot, column in np.argwhere((added > 0) & (added < _MOST_AT_ONCE) & is_kept).tolist():
            frame = join_frame(slots[slot, :_NAME_WORDS].tobytes().rstrip(b"\0").decode(errors="replace"), "")
            has_failed, bucket = divmod(column, len(counters.BOUNDS))
            stack, count = request_stack(frame, counters.BOUNDS[bucket], bool(has_failed)), int(added[slot, column])
            dated, rounding = 0, random.random()  # or single requests would all fall into the same second
            for second, part in progress.items() if is_endpoint(frame) else ():
                if share := min(int(count * part + rounding), count) - dated:
                    self._counts[file.tag][second, stack] += share
                    dated += share


def _progress(start: float, end: float) -> dict[int, float]:
    """Return for each second from `start` to `end` the part of that time which is over when the second is."""
    return {second: (second + 1 - start) / (end - start) for second in range(int(start), int(end))} | {int(end): 1.0}


def _slots(descriptor: int, most: int) -> Ints:
    """Return up to so many of the slots that are in use, a row each."""
    data = os.pread(descriptor, min(most, counters.SLOTS) * counters.SLOT_BYTES, counters.SLOT_BYTES)
    slots = np.frombuffer(data, np.int64, len(data) // counters.SLOT_BYTES * _WORDS).reshape(-1, _WORDS)
    return slots[: np.count_nonzero(slots[:, 0])]


def _inode_of(path: str) -> int | None:
    with suppress(OSError):
        return Path(path).stat().st_ino
    return None


def _opened(pid: int) -> Iterator[tuple[int, str]]:
    """Yield a descriptor of our own for each of the process's files of that name, with the path of its own."""
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:  # it may have ended
        for entry in entries:
            with suppress(OSError):
                if os.readlink(entry.path) == _LINK:  # noqa: PTH115 (a server may have thousands)
                    yield os.open(entry.path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), entry.path
