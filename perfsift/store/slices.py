"""A span's share of one part: what one task reads. Its memory is that of a row group, however large the part."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.counted import CountedStacks
from perfsift.core.model import Ints
from perfsift.core.units import END_OF_TIME
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles
from perfsift.store.selecting import part_counts
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile


@dataclass(frozen=True)
class Slice:
    """Equal slices have equal samples for good, since files never change."""

    files: ServiceFiles
    part: Part
    width: int
    start: int
    end: int

    @classmethod
    def of(cls, files: ServiceFiles, part: Part, width: int, start: int = 0, end: int = END_OF_TIME) -> Self:
        """Return the part's bins of this width between two times, which are edges of such bins."""
        return cls(
            files, part, width, max(start, part.first // width * width), min(end, (part.last // width + 1) * width)
        )

    @property
    def key(self) -> str:
        return f"{self.part.name} {self.width} {self.start} {self.end}"

    @property
    def times(self) -> Ints:
        """Where each of its columns starts."""
        return np.arange(self.start, self.end, self.width)

    def counts(self) -> Iterator[sparse.csr_array]:
        """Yield the counts of the part's stacks, some rows at a time."""
        file, size = StackFile.of(self.files, self.part.name), len(self.times)
        if self.part.fits(self.width):
            return (as_csr(matrix, size) for matrix in file.counts(self.start, self.width))
        return _by_row_group(
            file, as_csr(part_counts(self.files, self.part, np.append(self.times, self.end), None), size)
        )

    def stacks(self) -> Iterator[CountedStacks]:
        """Yield the stacks that have samples in it, a row group at a time."""
        return counted(StackFile.of(self.files, self.part.name), self.counts())


def counted(file: StackFile, counts: Iterator[sparse.csr_array] | sparse.csr_array) -> Iterator[CountedStacks]:
    """Yield those stacks of a file that have counts, given for each of its row groups or for them all."""
    groups = _by_row_group(file, counts) if isinstance(counts, sparse.csr_array) else counts
    for (tree, ids), matrix in zip(file.trees(), groups, strict=True):
        if len(used := np.flatnonzero(np.diff(matrix.indptr))):
            yield CountedStacks(tree.take(used), ids, matrix if len(used) == len(tree) else matrix[used])


def as_csr(matrix: SparseRows, size: int) -> sparse.csr_array:
    """Return the matrix without the entries that lie outside so many columns."""
    offsets, columns, counts = matrix.offsets, matrix.columns, matrix.counts
    if len(columns) and (columns.min() < 0 or columns.max() >= size):
        is_inside = (columns >= 0) & (columns < size)
        offsets, columns, counts = np.append(0, np.cumsum(is_inside))[offsets], columns[is_inside], counts[is_inside]
    arrays = counts.astype(float), columns.astype(np.int32, copy=False), offsets.astype(np.int32)
    return sparse.csr_array(arrays, shape=(len(matrix), size))


def _by_row_group(file: StackFile, counts: sparse.csr_array) -> Iterator[sparse.csr_array]:
    return (counts[end - rows : end] for rows, end in zip(file.groups, np.cumsum(file.groups).tolist(), strict=True))
