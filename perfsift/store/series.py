"""A part's table of series: a row for each subroutine and outermost caller, with a count for every bin."""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pyarrow as pa

from perfsift.core.calls import NO_CALLER
from perfsift.core.model import Ints
from perfsift.store.layout import hashes, timestamps
from perfsift.store.sparse import SparseRows, blocks
from perfsift.store.stacks import Binned

_ROWS_AT_ONCE = 8192
_TIERS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])  # of the subroutines
_ENTRIES_AT_ONCE = 1 << 18
_ENTRIES_WORTH_SCIPY = 10_000_000  # it adds several times faster, but takes as long to load as NumPy does for these


def series_tables(binned: Binned) -> Iterator[pa.Table]:
    """A block at a time. Every stack must have samples."""
    stacks, size = binned.stacks, int(binned.matrix.columns.max()) + 1
    positions = stacks.outermost
    callees, callers, call_at = stacks.calls(positions)
    names = pa.array(stacks.frames, pa.string())
    ids = np.append(hashes(stacks.frames), np.uint64(0))  # NO_CALLER takes the last
    order = np.lexsort((ids[callers], ids[callees], _tiers(binned)[callees]))
    callees, callers, call_at = callees[order], callers[order], np.argsort(order)[call_at]

    stack_at, ones = stacks.stack_at[positions], np.ones(len(positions), np.int64)
    is_leaf = stacks.flat[positions] == stacks.leaf[stack_at]
    members = {
        "inclusive": SparseRows.summed(call_at, stack_at, ones, len(callees)),
        "own": SparseRows.summed(call_at[is_leaf], stack_at[is_leaf], ones[is_leaf], len(callees)),
    }
    is_large = binned.matrix.sizes[stack_at].sum() > _ENTRIES_WORTH_SCIPY and find_spec("scipy")
    product = _SparseProduct(binned.matrix, size) if is_large else _PlainProduct(binned.matrix, size)
    is_missing = np.ones(size, bool)
    is_missing[binned.matrix.columns] = False

    def lists(counts: Ints) -> pa.Array:
        values = pa.array(counts.ravel(), mask=np.tile(is_missing, len(counts)) if is_missing.any() else None)
        return pa.ListArray.from_arrays(np.arange(len(counts) + 1) * size, values)

    for first in range(0, len(callees), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(callees)))
        yield pa.table(
            {
                "subroutine_id": ids[callees[rows]],
                "caller_id": ids[callers[rows]],
                "subroutine": names.take(callees[rows]),
                "caller": names.take(pa.array(callers[rows], mask=callers[rows] == NO_CALLER)),
                "start": timestamps(np.full(len(rows), binned.start)),
                **{name: lists(product.sums(sets.take(rows))) for name, sets in members.items()},
            }
        )


def _tiers(binned: Binned) -> Ints:
    """The heavy subroutines lie together, so that a scan need not decode those that are too light to matter."""
    stacks = binned.stacks
    if len(stacks.frames) <= _ROWS_AT_ONCE:
        return np.zeros(len(stacks.frames), int)
    samples = binned.matrix.row_sums()[stacks.stack_at]
    inclusive = np.bincount(stacks.flat, samples, len(stacks.frames))
    return np.searchsorted(-np.quantile(inclusive, 1 - _TIERS), -inclusive)


class _PlainProduct:
    def __init__(self, counts: SparseRows, bins: int) -> None:
        self._counts, self._bins, self._sizes = counts, bins, counts.sizes

    def sums(self, sets: SparseRows) -> Ints:
        """For each row of `sets`, the sum of the rows of counts that its columns name."""
        sums = np.zeros(len(sets) * self._bins, np.int64)
        starts = sets.spread(np.arange(len(sets)) * self._bins)
        for block in blocks(self._sizes[sets.columns], _ENTRIES_AT_ONCE):
            matrix = self._counts.take(sets.columns[block])
            np.add.at(sums, matrix.spread(starts[block]) + matrix.columns, matrix.counts)
        return sums.reshape(len(sets), self._bins)


class _SparseProduct:
    def __init__(self, counts: SparseRows, bins: int) -> None:
        from scipy.sparse import csr_array

        def as_csr(matrix: SparseRows, columns: int) -> csr_array:
            return csr_array((matrix.counts, matrix.columns, matrix.offsets.astype(np.int32)), (len(matrix), columns))

        self._as_csr, self._counts = as_csr, as_csr(counts, bins)

    def sums(self, sets: SparseRows) -> Ints:
        sums: Ints = (self._as_csr(sets, self._counts.shape[0]) @ self._counts).toarray()
        return sums
