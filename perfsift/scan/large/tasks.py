"""Runs a task for each slice of a span, and remembers its result for the scans that follow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from perfsift.core import progress
from perfsift.scan.executors import Executor
from perfsift.store.memo import Arrays, Memo
from perfsift.store.slices import Slice


@dataclass(frozen=True)
class Remembering:
    executor: Executor
    memo: Memo
    used: set[str] = field(default_factory=set)

    def map(self, task: Callable[..., Arrays], slices: Sequence[Slice], *common: Any) -> Iterator[Arrays]:
        """Yield as the executor does. The `repr` of the `common` arguments must tell all that the task uses of them."""
        keys = {piece: f"{task.__name__} {piece.key} {common!r}" for piece in slices}
        self.used.update(keys.values())
        kept = self.memo.among(keys.values())
        fresh = self.executor.map(task, [piece for piece, key in keys.items() if key not in kept], *common)
        for done, (piece, key) in enumerate(keys.items()):
            progress.report(done, len(keys))
            if key not in kept:
                self.memo.put(key, arrays := next(fresh))
            elif (known := self.memo.get(key)) is not None:
                arrays = known
            else:  # it is damaged, or was deleted meanwhile
                [arrays] = self.executor.map(task, [piece], *common)
                self.memo.put(key, arrays)
            yield arrays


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
