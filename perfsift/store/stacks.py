"""A part's table of stacks: each stack once, with its samples in each bin."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import StackTable
from perfsift.core.model import Hashes, Ints
from perfsift.store.layout import hashes, seconds, timestamps
from perfsift.store.sparse import SparseRows, blocks

_ROWS_AT_ONCE = 16_384
_LETTERS_AT_ONCE = 1 << 26  # frames are spelled out for each stack, and an Arrow array of text ends at 2 GiB


def stack_ids(stacks: StackTable) -> Hashes:
    """A hash of the ids of each stack's frames."""
    frames = hashes(stacks.frames)[stacks.flat].tobytes()
    return hashes(frames[start:end] for start, end in pairwise((8 * stacks.offsets).tolist()))


def renamed(stacks: StackTable, name: Callable[[str], str]) -> tuple[StackTable, Hashes, Ints] | None:
    """The distinct stacks under the new names, their ids, and the new row of each old one. None if no name changes."""
    if (new := stacks.renamed(name)) is stacks:
        return None
    ids, first, row_of = np.unique(stack_ids(new), return_index=True, return_inverse=True)
    return new.take(first), ids, row_of


def stack_table(frames: pa.Array | pa.ChunkedArray) -> StackTable:
    """From a column of frames, without making a copy of the text for every stack."""
    names = pc.list_flatten(frames)
    names = names if pa.types.is_dictionary(names.type) else pc.dictionary_encode(names)
    names = names.unify_dictionaries().combine_chunks() if isinstance(names, pa.ChunkedArray) else names
    offsets = np.append(0, np.cumsum(pc.list_value_length(frames).to_numpy()))
    return StackTable(names.dictionary.to_pylist(), names.indices.to_numpy().astype(np.int64), offsets)


@dataclass(frozen=True, eq=False)
class Binned:
    """A row of `matrix` for each stack, and a column for each bin from `start`."""

    stacks: StackTable
    ids: Hashes
    matrix: SparseRows
    start: int
    width: int

    @classmethod
    def of(cls, stacks: StackTable, ids: Hashes, rows: Ints, times: Ints, counts: Ints, width: int) -> Self:
        start = int(times.min()) // width * width
        return cls(stacks, ids, SparseRows.summed(rows, (times - start) // width, counts, len(stacks)), start, width)

    @classmethod
    def joined(cls, tables: Sequence[pa.Table], width: int) -> tuple[Self, Ints]:
        """The sum of some tables of stacks, and its row for each of their rows."""
        table = pa.concat_tables(tables)
        ids, first, row_of = np.unique(table["stack_id"].to_numpy(), return_index=True, return_inverse=True)
        rows = np.repeat(row_of, pc.list_value_length(table["counts"]).to_numpy())
        times, counts = seconds(pc.list_flatten(table["times"])), pc.list_flatten(table["counts"]).to_numpy()
        return cls.of(stack_table(table["frames"]).take(first), ids, rows, times, counts, width), row_of

    def renamed(self, name: Callable[[str], str]) -> tuple[Self, Ints]:
        """With the stacks that come to have the same frames added up, and the new row of each old one."""
        stacks, ids, row_of = renamed(self.stacks, name) or (self.stacks, self.ids, np.arange(len(self.ids)))
        matrix = SparseRows.summed(self.matrix.spread(row_of), self.matrix.columns, self.matrix.counts, len(ids))
        return replace(self, stacks=stacks, ids=ids, matrix=matrix), row_of

    def in_order(self) -> tuple[Self, Ints]:
        """The stacks that have samples, and the new row of each old one.

        Heavy stacks come first, in classes a factor of 8 apart, so that a scan can leave most of the rare ones unread.
        Within a class they are in order of their frames, which compresses well.
        """
        used = np.flatnonzero(self.matrix.sizes)
        weight_class = np.log2(self.matrix.take(used).row_sums()) // 3
        order = used[np.lexsort((_rank_of_paths(self.stacks.take(used)), -weight_class))]
        row_of = np.full(len(self.ids), -1, np.int32)
        row_of[order] = np.arange(len(order))
        return replace(
            self, stacks=self.stacks.take(order), ids=self.ids[order], matrix=self.matrix.take(order)
        ), row_of

    def tables(self) -> Iterator[pa.Table]:
        """Every stack must have samples."""
        names = pa.array(self.stacks.frames, pa.string())
        letters = np.add.reduceat(pc.binary_length(names).to_numpy()[self.stacks.flat], self.stacks.offsets[:-1])
        for block in blocks(np.maximum(letters, _LETTERS_AT_ONCE // _ROWS_AT_ONCE), _LETTERS_AT_ONCE):
            rows = np.arange(block.start, block.stop)
            stacks, matrix = self.stacks.take(rows), self.matrix.take(rows)
            yield pa.table(
                {
                    "stack_id": self.ids[rows],
                    "number": rows,
                    "frames": pa.ListArray.from_arrays(stacks.offsets, names.take(stacks.flat)),
                    "samples": matrix.row_sums(),
                    "times": matrix.lists(timestamps(self.start + self.width * matrix.columns.astype(np.int64))),
                    "counts": matrix.lists(matrix.counts),
                }
            )


def _rank_of_paths(stacks: StackTable) -> Ints:
    rank_of_frame = pc.rank(pa.array(stacks.frames, pa.string())).to_numpy().astype(">u4")  # sorts as bytes
    buffers = [
        None,
        pa.py_buffer(4 * stacks.offsets.astype(np.int64)),
        pa.py_buffer(rank_of_frame[stacks.flat].tobytes()),
    ]
    ranks: Ints = pc.rank(pa.Array.from_buffers(pa.large_binary(), len(stacks), buffers)).to_numpy()
    return ranks
