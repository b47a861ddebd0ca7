"""Reads a part's file of stacks, a row group at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from perfsift.core.calls import StackTable
from perfsift.core.model import Hashes, Ints
from perfsift.core.prefix_tree import PrefixTree
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import ServiceFiles, hashes, seconds, times_in
from perfsift.store.sparse import SparseRows
from perfsift.store.stacks import DEPTH_NOTE, Binned, stack_ids

_PARTS_WEIGHED, _MANY_FRAMES = 32, 500_000


class Size(NamedTuple):
    stacks: int
    depth: int  # their frames, were they spelled out
    counts: int  # one for each stack in each bin where it has samples

    @property
    def bytes(self) -> int:
        """About what a merge needs for it."""
        return 6 * self.depth + 40 * self.counts


@dataclass(frozen=True)
class StackFile:
    files: ServiceFiles
    name: str
    size: Size
    groups: tuple[int, ...]  # the rows of each
    is_spelled_out: bool  # as format 1 has it: each row lists the names of all its frames, and the times of its bins

    @classmethod
    @lru_cache(4096)
    def of(cls, files: ServiceFiles, name: str) -> "StackFile":
        """Read the footer."""

        def read(file: pq.ParquetFile) -> StackFile:
            footer, paths = file.metadata, [column.path.partition(".")[0] for column in file.schema]

            groups = list(map(footer.row_group, range(footer.num_row_groups)))

            def values(column: str) -> int:
                return sum(group.column(paths.index(column)).num_values for group in groups)

            depth = values("frames") if "frames" in paths else int(footer.metadata.get(DEPTH_NOTE.encode(), 0))
            size = Size(footer.num_rows, depth, values("counts"))
            return cls(files, name, size, tuple(group.num_rows for group in groups), "frames" in paths)

        return files.using("stacks", name, read)

    def frames(self) -> list[str]:
        if self.is_spelled_out:
            return list(dict.fromkeys(frame for tree, _ in self.trees() for frame in tree.frames))
        return list(self._dictionary()[0])

    def names(self) -> dict[int, str]:
        """Return its frames by their ids."""
        frames, ids = (spelled := self.frames(), hashes(spelled)) if self.is_spelled_out else self._dictionary()
        return dict(zip(ids.tolist(), frames, strict=True))

    def trees(self) -> Iterator[tuple[PrefixTree, Hashes]]:
        """Yield each row group's stacks, with only the frames that it has, and the ids of those."""
        if self.is_spelled_out:
            for table in self._groups(["frames"]):
                codes = pc.dictionary_encode(pc.list_flatten(table["frames"]).combine_chunks())
                stacks = StackTable(codes.dictionary.to_pylist(), codes.indices.to_numpy(), _offsets(table["frames"]))
                yield PrefixTree.of(stacks), hashes(stacks.frames)
            return
        names, ids = self._dictionary()
        for table in self._groups(["shared", "added"]):
            added, is_used = pc.list_flatten(table["added"]).to_numpy(), np.zeros(len(ids), bool)
            is_used[added] = True
            added = (np.cumsum(is_used, dtype=np.int32) - 1).take(added)
            tree = PrefixTree(names[is_used].tolist(), table["shared"].to_numpy(), added, _offsets(table["added"]))
            yield tree, ids[is_used]

    def tables(self) -> Iterator[StackTable]:
        """Yield all stacks, spelled out a few thousand at a time."""
        return (table.compact() for tree, _ in self.trees() for table in tree.tables())

    def counts(self, start: int, width: int) -> Iterator[SparseRows]:
        """Yield each row group's counts, in columns that are so many seconds wide, from `start`.

        They must be made of the part's whole bins. A column may be negative, and a row may have it twice.
        """
        if self.is_spelled_out:
            for table in self._groups(["times", "counts"]):
                columns = (seconds(pc.list_flatten(table["times"])) - start) // width
                yield SparseRows(_offsets(table["counts"]), columns, pc.list_flatten(table["counts"]).to_numpy())
            return
        for table in self._groups(["start", "bin_seconds", "bins", "counts"]):
            matrix = SparseRows.of(table["bins"], table["counts"])
            first, step = int(seconds(table["start"][:1])[0]), table["bin_seconds"][0].as_py()
            if (first, step) != (start, width):
                column_of = (first - start + step * np.arange(matrix.columns.max() + 1)) // width
                matrix = SparseRows(matrix.offsets, column_of.take(matrix.columns), matrix.counts)
            yield matrix

    def _dictionary(self) -> tuple[NDArray[np.object_], Hashes]:
        table = self.files.read("stacks", self.name, ["names", "ids"])
        return pc.list_flatten(table["names"]).to_numpy(), pc.list_flatten(table["ids"]).to_numpy()

    def _groups(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        for group in range(len(self.groups)):
            yield self.files.using(
                "stacks",
                self.name,
                lambda file, group=group: file.read_row_group(group, columns, use_threads=False),  # type: ignore[misc]
            )


def joined(stored: Sequence[StackFile], width: int) -> tuple[Binned, Ints]:
    """Return the sum of some parts' stacks, and its row for each of their rows."""
    stacks, row_of = PrefixTree.joined(table for file in stored for table in file.tables())
    start = min(times_in(file.name)[0] for file in stored) // width * width
    matrix = SparseRows.stacked([counts for file in stored for counts in file.counts(start, width)])
    matrix = SparseRows.summed(matrix.spread(row_of), matrix.columns, matrix.counts, len(stacks))
    return Binned(stacks, matrix, start, width), row_of


def has_many_stacks(files: ServiceFiles) -> bool:
    """Return whether reading the service's stacks may take much memory or time, by the footers of its largest parts."""
    largest = sorted(Catalog.of(files).parts(), key=lambda part: part.entries)[-_PARTS_WEIGHED:]
    sizes = (StackFile.of(files, part.name).size for part in largest)
    return sum(size.depth + size.counts // 8 for size in sizes) > _MANY_FRAMES


def frames_in(files: ServiceFiles, parts: Iterable[Part]) -> list[str]:
    return sorted({frame for part in parts for frame in StackFile.of(files, part.name).frames()})


def usual_depth(files: ServiceFiles, parts: Iterable[Part]) -> float:
    """Return the mean depth of the parts' stacks, from the footers."""
    sizes = [StackFile.of(files, part.name).size for part in parts]
    return sum(size.depth for size in sizes) / sum(size.stacks for size in sizes)


@lru_cache(16)
def stored_ids(files: ServiceFiles, name: str) -> Hashes:
    """Return the id of each of a part's stacks."""
    return stack_ids(table for tree, _ in StackFile.of(files, name).trees() for table in tree.tables())


def _offsets(lists: pa.ChunkedArray) -> Ints:
    return np.append(0, np.cumsum(pc.list_value_length(lists).to_numpy()))
