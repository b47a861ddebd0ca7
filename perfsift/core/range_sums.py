"""Sums of ranges of a sparse matrix's rows, which is what the nodes of a prefix tree have."""

import numpy as np

from perfsift.core.calls import blocks, ranges
from perfsift.core.model import Floats, Ints

_AT_ONCE = 1 << 18


class RangeSums:
    """A short range is added entry by entry. A long one is a difference of running sums, whatever its length.

    The matrix has `counts[i]` in `columns[i]`, and each range is of such entries.
    """

    def __init__(self, columns: Ints, counts: Floats, width: int, starts: Ints, ends: Ints) -> None:
        self._columns, self._counts, self._width, self._starts, self._ends = columns, counts, width, starts, ends
        self._is_long = ends - starts > 2 * width
        is_edge = np.zeros(len(counts) + 1, bool)
        is_edge[starts[self._is_long]] = is_edge[ends[self._is_long]] = True
        self._edge_at = np.cumsum(is_edge, dtype=np.int32)
        running = np.zeros((self._edge_at[-1] + 1, width), counts.dtype)
        for start in range(0, len(counts), _AT_ONCE):
            block = slice(start, start + _AT_ONCE)
            cells = self._edge_at[:-1][block] * np.int64(width) + columns[block]
            np.add.at(running.ravel(), cells, counts[block])
        self._running = np.cumsum(running, axis=0, out=running)

    def by_label(self, chosen: Ints, labels: Ints, size: int) -> Floats:
        """Return `size` rows, each the sum of the `chosen` ranges that have its number as their label."""
        width, sums = self._width, np.zeros(size * self._width, self._counts.dtype)
        for first in range(0, len(chosen), _AT_ONCE):
            some, cells = chosen[first : first + _AT_ONCE], labels[first : first + _AT_ONCE] * np.int64(width)
            starts, ends, is_long = self._starts[some], self._ends[some], self._is_long[some]
            lengths = np.where(is_long, 0, ends - starts)
            for block in blocks(np.where(is_long, width, lengths), _AT_ONCE):
                entries = ranges(starts[block], starts[block] + lengths[block])
                np.add.at(sums, cells[block].repeat(lengths[block]) + self._columns[entries], self._counts[entries])
                long = block.start + np.flatnonzero(is_long[block])
                high, low = (self._running[self._edge_at[edges[long]] - 1] for edges in (ends, starts))
                np.add.at(sums, (cells[long, None] + np.arange(width)).ravel(), (high - low).ravel())
        return sums.reshape(size, width)
