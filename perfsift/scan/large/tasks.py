"""Runs a task for each slice of a span, and remembers its result for the scans that follow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from perfsift.core import progress
from perfsift.scan.executors import Executor
from perfsift.store.memo import Arrays, Memo
from perfsift.store.slices import Slice

T = TypeVar("T")

_AT_ONCE = 16  # bounds the results that are held. It is the same everywhere, and so are the answers


def in_waves(executor: Executor, task: Callable[..., T], slices: Sequence[Slice], *common: Any) -> Iterator[T]:
    """Yield `task(*common, slice)` for each slice, in order."""
    for first in range(0, len(slices), _AT_ONCE):
        yield from executor.map(task, slices[first : first + _AT_ONCE], *common)


@dataclass(frozen=True)
class Remembering:
    executor: Executor
    memo: Memo
    used: set[str] = field(default_factory=set)

    def map(self, task: Callable[..., Arrays], slices: Sequence[Slice], *common: Any) -> Iterator[Arrays]:
        """Yield as `in_waves` does. The `repr` of the `common` arguments must tell all that the task uses of them."""
        for first in range(0, len(slices), _AT_ONCE):
            progress.report(first, len(slices))
            keys = {piece: f"{task.__name__} {piece.key} {common!r}" for piece in slices[first : first + _AT_ONCE]}
            known = {piece: arrays for piece, key in keys.items() if (arrays := self.memo.get(key)) is not None}
            new = [piece for piece in keys if piece not in known]
            for piece, arrays in zip(new, self.executor.map(task, new, *common), strict=True):
                self.memo.put(keys[piece], arrays)
                known[piece] = arrays
            self.used.update(keys.values())
            yield from map(known.pop, keys)


def packed(name: str, matrix: sparse.csr_array) -> Arrays:
    """Return a matrix of whole counts as the arrays that `unpacked` takes."""
    matrix.sort_indices()
    counts = matrix.data.astype(np.min_scalar_type(int(matrix.data.max(initial=0))))
    columns = matrix.indices.astype(np.min_scalar_type(matrix.shape[1]))
    return {f"{name} counts": counts, f"{name} columns": columns, f"{name} sizes": np.diff(matrix.indptr)}


def unpacked(name: str, arrays: Arrays, columns: int) -> sparse.csr_array:
    offsets = np.append(0, np.cumsum(arrays[f"{name} sizes"])).astype(np.int32)
    matrix = arrays[f"{name} counts"].astype(float), arrays[f"{name} columns"].astype(np.int32), offsets
    return sparse.csr_array(matrix, shape=(len(offsets) - 1, columns))
