"""Counts the eBPF sampler's stacks with NumPy: nearly all of a service's differ, so Python per frame is too slow."""

from array import array
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from perfsift.core import frames
from perfsift.core.calls import StackTable
from perfsift.core.model import NO_LINE, Ints, Lines, Profile
from perfsift.profiler import v8

_SLOTS = 1 << 14


class StackCounter:
    """The samples of processes that name their functions alike. A stack comes as words, innermost first."""

    def __init__(self, frame_of: Callable[[int], str | None]) -> None:
        self.frames: dict[str, int] = {}
        self.seconds, self.stack_index, self.weights = array("q"), array("q"), array("q")
        self.flat: list[Ints] = []
        self.depths: list[Ints] = []
        self.lines: Counter[tuple[int, int]] = Counter()  # by function and line
        self._frame_of = frame_of
        self._numbers: dict[int, int] = {}  # of the stacks, by their hashes
        self._count = 0
        self._unnamed: list[bytes] = []
        self._named_rows = 0
        self._word_numbers: dict[int, int] = {}  # of each word's frame
        self._slots = np.zeros((2, _SLOTS), np.int64)  # a cache of that for arrays: a word, and its number plus one
        self._is_placeholder = bytearray()

    def add(self, second: int, stack: bytes, weight: int = 1) -> None:
        number = self._numbers.setdefault(hash(stack), self._count)
        if number == self._count:
            self._count += 1
            self._unnamed.append(stack)
        self.seconds.append(second)
        self.stack_index.append(number)
        self.weights.append(weight)

    def name_new_stacks(self) -> int:
        """Name the frames of the new stacks, and return how many samples have a function without a name.

        It must be called soon, as a container's files go with it.
        """
        first_row, self._named_rows = self._named_rows, len(self.seconds)
        if not self._unnamed:
            return 0
        words = np.frombuffer(b"".join(reversed(self._unnamed)), np.int64)
        depths = np.fromiter(map(len, self._unnamed), np.int64) // words.itemsize
        starts = np.cumsum(depths) - depths
        self._unnamed.clear()
        flat = self._numbered(words)[::-1]
        unnamed_samples = 0
        if (lacks := flat < 0).any():
            flat[lacks] = self._frame_number(frames.UNKNOWN)
            stacks = np.flatnonzero(np.logical_or.reduceat(lacks, starts)) + self._count - len(depths)
            unnamed_samples = int(np.isin(self.stack_index[first_row:], stacks).sum())
            self._numbers.clear()  # the name may come with their next samples
        # Several placeholders in a row become one: their number says nothing.
        is_kept = np.ones(len(flat), bool)
        repeats = np.flatnonzero(flat[1:] == flat[:-1]) + 1
        is_kept[repeats] = ~np.array(self._is_placeholder, bool)[flat[repeats]]
        is_kept[starts] = True
        if v8.BUILTIN in self.frames:  # never a root, as a stack that ends in one is marked as truncated
            is_kept &= flat != self.frames[v8.BUILTIN]
        self.flat.append(flat[is_kept].astype(np.min_scalar_type(len(self.frames))))
        self.depths.append(np.add.reduceat(is_kept, starts, dtype=np.int64))
        return unnamed_samples

    def named_lines(self) -> Lines:
        frames, lines = list(self.frames), Counter[tuple[str, int]]()
        for (function, line), count in self.lines.items():
            if line and (number := self._word_numbers.get(function)) is not None:
                lines[frames[number], line] += count
        return lines

    def _numbered(self, words: Ints) -> Ints:
        """Return the number of each word's frame, or -1, through a direct-mapped cache."""
        slots = words & _SLOTS - 1
        numbers: Ints = self._slots[1].take(slots) - 1
        if (missed := np.flatnonzero(self._slots[0].take(slots) != words)).size:
            distinct, places = np.unique(words[missed], return_inverse=True)
            found = np.array([self._word_numbers.get(word) or self._word_number(word) for word in distinct.tolist()])
            numbers[missed] = found[places]
            named = distinct[found >= 0]
            self._slots[:, named & _SLOTS - 1] = named, found[found >= 0] + 1
        return numbers

    def _word_number(self, word: int) -> int:
        if not (frame := self._frame_of(word)):
            return -1
        return self._word_numbers.setdefault(word, self._frame_number(frame))

    def _frame_number(self, frame: str) -> int:
        if frame not in self.frames:
            self.frames[frame] = len(self.frames)
            self._is_placeholder.append(frame.startswith(frames.UNKNOWN))
        return self.frames[frame]


def profile_of(counters: Sequence[StackCounter]) -> Profile:
    """Return one profile from counters whose stacks have all been named."""
    numbers: dict[str, int] = {}
    flat, depths, rows, stack_count = list[Ints](), list[Ints](), list[Ints](), 0
    for counter in counters:
        renumbered = np.array([numbers.setdefault(frame, len(numbers)) for frame in counter.frames], np.int32)
        flat += [renumbered[part] for part in counter.flat]
        depths += counter.depths
        rows.append(np.array(counter.seconds) << 30 | np.array(counter.stack_index) + stack_count)
        stack_count += sum(map(len, counter.depths))
    stacks = StackTable(list(numbers), np.concatenate(flat), np.append(0, np.cumsum(np.concatenate(depths))))
    distinct, row_of = np.unique(np.concatenate(rows), return_inverse=True)
    counts = np.bincount(row_of, np.concatenate([counter.weights for counter in counters])).astype(np.int64)
    lines = Counter[tuple[str, int]]()
    for counter in counters:
        lines.update(counter.named_lines())
    if lines:
        lines[NO_LINE] = int(counts.sum()) - lines.total()
    return Profile(stacks, distinct & (1 << 30) - 1, distinct >> 30, counts, lines=+lines)
