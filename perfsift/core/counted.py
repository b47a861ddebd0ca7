"""Some stacks with their counts, as the store hands a large service's to those who read them piece by piece."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Hashes, Ints
from perfsift.core.prefix_tree import PrefixTree

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class CountedStacks:
    stacks: PrefixTree
    frame_ids: Hashes
    counts: sparse.csr_array  # a row for each stack; the columns are bins, blocks of time or sides

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = self.counts @ np.ones(self.counts.shape[1])
        return totals


def summed_rows(counts: sparse.csr_array, row_of: Ints, size: int | None = None) -> sparse.csr_array:
    """Return the matrix in which each row has been added to the one that `row_of` names."""
    arrays = np.ones(len(row_of)), row_of.astype(np.int32), np.arange(len(row_of) + 1, dtype=np.int32)
    return sparse.csc_array(arrays, (size or int(row_of.max()) + 1, len(row_of))).tocsr() @ counts


def in_batches(items: Iterable[T], together: Callable[[list[T]], T], size: int = 8) -> T:
    """Return `together` of at least one item, without holding more than a few at a time."""
    waiting: list[T] = []
    for item in items:
        waiting = [together(waiting), item] if len(waiting) >= size else [*waiting, item]
    return together(waiting)
