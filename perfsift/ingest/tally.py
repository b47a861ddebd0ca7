"""Adds up the stacks that a reader finds, and turns amounts of time into numbers of samples."""

from functools import lru_cache

import numpy as np

from perfsift.core.errors import TooLargeError
from perfsift.core.frames import UNKNOWN, join_frame
from perfsift.core.model import Floats, Ints, Profile, Stack
from perfsift.core.source import Source
from perfsift.tables.numbers import check_counts

NANOSECONDS = {"nanoseconds": 1, "microseconds": 10**3, "milliseconds": 10**6, "seconds": 10**9}
SHORTEST_PERIOD_NS, LONGEST_PERIOD_NS = 10**5, 3600 * 10**9

# Formats that share frames between stacks can spell billions of them in a small file.
_FRAMES_PER_BYTE, _FRAMES_IN_ANY_FILE = 16, 2_000_000

joined_frame = lru_cache(1 << 15)(join_frame)  # the same frames come over and over


class Tally:
    """Rows of a stack and its weight, in the order in which they came."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._most_frames = source.most_frames or _FRAMES_IN_ANY_FILE + _FRAMES_PER_BYTE * len(source.data)
        self._frames = 0
        self._numbers: dict[Stack, int] = {}
        self._index: list[int] = []
        self._weights: list[float] = []

    def reserve(self, frames: int) -> None:
        """Counts frames against the file's limit. Call it before building a stack from shared parts."""
        self._frames += frames
        if self._frames > self._most_frames:
            cause = f"its stacks unfold to more than {self._most_frames:,} frames"
            raise TooLargeError(cause, "Limit the depth of stacks in the profiler.", self._source.name)

    def number(self, stack: Stack) -> int:
        return self._numbers.setdefault(stack or (UNKNOWN,), len(self._numbers))

    def add(self, number: int, weight: float) -> None:
        self._index.append(number)
        self._weights.append(weight)

    def extend(self, other: "Tally", scale: float) -> None:
        numbers = [self.number(stack) for stack in other._numbers]
        self._index += map(numbers.__getitem__, other._index)
        self._weights += (other.weights * scale).tolist()

    @property
    def weights(self) -> Floats:
        return np.array(self._weights, float)

    def profile(self, per_sample: float = 1, period_ns: int | None = None, time: int | None = None) -> Profile:
        """The rows as they came, with a weight of `per_sample` counting as one sample."""
        with np.errstate(over="ignore", invalid="ignore"):
            counts = self.weights / per_sample
        check_counts(counts, lambda _: self._source.name)
        index = np.array(self._index, np.int64)
        times = np.full(len(index), self._source.modified if time is None else time)
        whole = round_counts(counts, index, times)
        return Profile(list(self._numbers), index, times, whole, period_ns=period_ns, time_assumed=time is None)


def period_of(nanoseconds: Floats) -> int:
    """Returns the sampling period behind the amounts of time in a file that does not state it.

    It is their greatest common divisor. Amounts that were read off a clock have none, and give their median.
    """
    amounts = nanoseconds[(nanoseconds >= 1) & (nanoseconds < 2**62)]
    if not len(amounts):
        return SHORTEST_PERIOD_NS
    step, multiples = int(np.gcd.reduce(np.rint(amounts).astype(np.int64))), amounts / amounts.min()
    if step < SHORTEST_PERIOD_NS and np.abs(multiples - np.rint(multiples)).max() < 1e-3:  # such as 1/99 of a second
        step = round(amounts.min())
    median = float(np.median(amounts))
    # Such as 9, 10 and 11 ms: the step is then that of the clock.
    is_clock = len(amounts) >= 20 and median >= 4 * step and np.mean(np.abs(amounts / median - 1) <= 0.25) > 0.5
    period = step if step >= SHORTEST_PERIOD_NS and not is_clock else nominal(median)
    return min(max(period, SHORTEST_PERIOD_NS), LONGEST_PERIOD_NS)


def nominal(period_ns: float) -> int:
    """Returns a measured period rounded to two digits, so that the files of one profiler agree on it."""
    return max(1, round(float(f"{period_ns:.2g}")))


def round_counts(counts: Floats | Ints, stack_index: Ints, times: Ints) -> Ints:
    """Returns whole counts with the same total. Each stack's total, too, is off by less than one.

    The stacks share the fractions by the largest remainder method, and each spreads its share evenly over time.
    """
    whole = counts.astype(np.int64, copy=False)
    if counts.dtype.kind != "f" or not (fractions := counts - whole).any():
        return whole
    owed = np.bincount(stack_index, fractions)
    given = np.floor(owed)
    given[np.argsort(given - owed, kind="stable")[: int(owed.sum() + 0.5 - given.sum())]] += 1
    fractions *= np.divide(given, owed, out=np.zeros_like(given), where=owed > 0)[stack_index]
    order = np.lexsort((times, stack_index))
    whole[order] += np.diff(np.rint(fractions[order].cumsum()), prepend=0).astype(np.int64)
    return whole
