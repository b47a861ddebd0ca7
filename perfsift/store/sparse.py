"""Sparse tables of counts. They do without SciPy, which a machine that only records need not have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import ranges
from perfsift.core.model import Ints


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix in compressed sparse row (CSR) form.

    Row r has `counts[i]` in `columns[i]`, for each i from `offsets[r]` up to `offsets[r + 1]`.
    """

    offsets: Ints
    columns: Ints
    counts: Ints

    @classmethod
    def summed(cls, rows: Ints, columns: Ints, counts: Ints, height: int) -> Self:
        """Build it from coordinates. Repeated entries are added up, and each row's columns are in order."""
        if not len(counts):
            return cls(np.zeros(height + 1, np.int64), columns, counts)
        shift = int(columns.max()).bit_length()
        keys: Ints = rows.astype(np.int64)
        keys <<= shift
        keys |= columns
        keys, counts = _sorted_together(keys, counts)
        if (is_repeat := keys[1:] == keys[:-1]).any():
            starts = np.flatnonzero(np.append(True, ~is_repeat))
            keys, counts = keys[starts], np.add.reduceat(counts, starts)
        offsets = np.searchsorted(keys, np.arange(height + 1) << shift)
        keys &= (1 << shift) - 1
        return cls(offsets, keys.astype(np.int32), counts)

    @classmethod
    def of(cls, columns: pa.ChunkedArray, counts: pa.ChunkedArray) -> Self:
        """From two columns of lists."""
        offsets = np.append(0, np.cumsum(pc.list_value_length(counts).to_numpy()))
        return cls(offsets, pc.list_flatten(columns).to_numpy(), pc.list_flatten(counts).to_numpy())

    @classmethod
    def stacked(cls, pieces: Sequence[Self]) -> Self:
        """Return the rows of all pieces, one after the other."""
        if len(pieces) == 1:
            return pieces[0]
        sizes, columns, counts = (
            np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("sizes", "columns", "counts")
        )
        return cls(np.append(0, np.cumsum(sizes)), columns, counts)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    def spread(self, values: Ints) -> Ints:
        """For each entry, the value of its row."""
        return np.repeat(values, self.sizes)

    def row_sums(self, values: Ints | None = None) -> Ints:
        """Return each row's sum of counts, or of other `values` for its entries. No row may be empty."""
        sums: Ints = np.add.reduceat(self.counts if values is None else values, self.offsets[:-1])
        return sums

    def take(self, rows: Ints) -> Self:
        starts, ends = self.offsets[rows], self.offsets[rows + 1]
        is_run = len(rows) and (starts[1:] == ends[:-1]).all()
        entries = slice(starts[0], ends[-1]) if is_run else ranges(starts, ends)
        return type(self)(np.append(0, np.cumsum(ends - starts)), self.columns[entries], self.counts[entries])

    def renumbered(self, column_of: Ints) -> Self:
        return self.summed(self.spread(np.arange(len(self))), column_of[self.columns], self.counts, len(self))

    def lists(self, values: Ints | pa.Array) -> pa.Array:
        """A list for each row, from a value for each entry."""
        return pa.ListArray.from_arrays(self.offsets, values)


def _sorted_together(keys: Ints, counts: Ints) -> tuple[Ints, Ints]:
    counts, shift = counts.astype(np.int64, copy=False), int(counts.max()).bit_length()
    if (keys[1:] >= keys[:-1]).all():
        return keys, counts
    if int(keys.max()).bit_length() + shift > 63:
        order = np.argsort(keys)
        return keys[order], counts[order]
    keys <<= shift  # sorting numbers is several times faster than finding their order
    keys |= counts
    keys.sort()
    counts = keys & ((1 << shift) - 1)
    keys >>= shift
    return keys, counts


def numbered(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values in order, and the place of each value among them."""
    low = int(values.min())
    if (span := int(values.max()) - low + 1) > 4 * len(values):
        return np.unique(values, return_inverse=True)
    is_there, offsets = np.zeros(span, bool), values - low
    is_there[offsets] = True
    return np.flatnonzero(is_there) + low, (np.cumsum(is_there, dtype=np.int32) - 1)[offsets]
