"""The call graph of a large service, with each call's samples by traffic group or by side of a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import call_keys
from perfsift.core.counted import CountedStacks, summed_rows
from perfsift.core.model import Floats, Hashes, Ints
from perfsift.core.range_sums import RangeSums
from perfsift.detect.tuning import TUNING

_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class CallTotals:
    """A row for each call, in order of `keys`. A sample counts under a function's outermost call, as in the series."""

    callees: Hashes
    callers: Hashes
    inclusive: sparse.csr_array
    own: sparse.csr_array

    @classmethod
    def of(cls, piece: CountedStacks, values: sparse.csr_array) -> Self:
        """Sum `values`, which have a row for each of the piece's stacks."""
        tree, ids = piece.stacks, np.append(piece.frame_ids, np.uint64(0))  # NO_CALLER takes the last
        callees, callers, nodes, call_at, of_leaf = tree.calls()
        used, inclusive = np.unique(values.indices), []
        for columns in np.split(used, range(_COLUMNS_AT_ONCE, len(used), _COLUMNS_AT_ONCE)):
            some = values[:, columns]
            edges = some.indptr[tree.stack_at[nodes]], some.indptr[tree.end_at[nodes]]
            sums = RangeSums(some.indices, some.data, len(columns), *edges)
            inclusive.append(sparse.csr_array(sums.by_label(np.arange(len(nodes)), call_at, len(callees))))
        found = sparse.hstack(inclusive, "csr")
        found = sparse.csr_array((found.data, used[found.indices], found.indptr), (len(callees), values.shape[1]))
        return cls.together([cls(ids[callees], ids[callers], found, summed_rows(values, of_leaf, len(callees)))])

    @classmethod
    def together(cls, pieces: Sequence[Self]) -> Self:
        callees, callers = (
            np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("callees", "callers")
        )
        _, first, row_of = np.unique(call_keys(callees, callers), return_index=True, return_inverse=True)
        counts = (sparse.vstack([getattr(piece, name) for piece in pieces], "csr") for name in ("inclusive", "own"))
        return cls(callees[first], callers[first], *(summed_rows(matrix, row_of) for matrix in counts))

    @property
    def keys(self) -> Hashes:
        return call_keys(self.callees, self.callers)

    @cached_property
    def functions(self) -> tuple[Hashes, Ints]:
        """The ids of the functions in order, and the place of each call's callee among them."""
        return np.unique(self.callees, return_inverse=True)

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = self.inclusive.sum(axis=1)
        return totals

    def samples_of(self, ids: Hashes) -> Floats:
        """Return the samples of these functions with their callees', or 0 for those that it does not have."""
        known, callee_of = self.functions
        places = np.minimum(np.searchsorted(known, ids), len(known) - 1)
        return np.where(known[places] == ids, np.bincount(callee_of, self.totals)[places], 0)

    def neighbours(self, ids: Hashes) -> Hashes:
        """Return the callers and callees that have much of the samples of any of these functions."""
        found = []
        for near, far in ((self.callees, self.callers), (self.callers, self.callees)):
            calls = np.flatnonzero(np.isin(near, ids))
            found.append(far[calls[self.totals[calls] >= TUNING.blame.close * self.samples_of(near[calls])]])
        return np.setdiff1d(np.concatenate(found), np.zeros(1, np.uint64))
