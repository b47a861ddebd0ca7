"""A part's stacks in memory: their prefix tree, with each stack's samples in each bin."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa

from perfsift.core.calls import StackTable, blocks
from perfsift.core.model import Hashes, Ints
from perfsift.core.prefix_tree import PrefixTree
from perfsift.store.layout import digest, hashes, timestamps
from perfsift.store.sparse import SparseRows

DEPTH_NOTE = "perfsift.depth"  # in a file of stacks: the frames of them all, were they spelled out

_GROUP_SIZE = 1 << 19  # nodes and counts in a row group, which is all that a reader holds at a time

_frame_digest = lru_cache(1 << 16)(digest)  # each batch has much the same frames as the last


def _frame_ids(frames: Iterable[str]) -> Hashes:
    return np.frombuffer(b"".join(map(_frame_digest, frames)), "<u8")


def stack_ids(tables: Iterable[StackTable]) -> Hashes:
    """Return a hash of the ids of each stack's frames. Repeats are known by it, so it must never change."""
    digests, frames, ids, empty = bytearray(), None, hashes([]), blake2b(digest_size=8)
    for table in tables:
        if table.frames is not frames:
            frames, ids = table.frames, _frame_ids(table.frames)
        text, places = ids.take(table.flat).tobytes(), pairwise((8 * table.offsets.astype(np.int64)).tolist())
        for start, end in places:
            hashed = empty.copy()  # quicker than setting one up
            hashed.update(text[start:end])
            digests += hashed.digest()
    return np.frombuffer(bytes(digests), "<u8")


@dataclass(frozen=True, eq=False)
class Binned:
    """A row of `matrix` for each stack, and a column for each bin from `start`."""

    stacks: PrefixTree
    matrix: SparseRows
    start: int
    width: int

    @cached_property
    def frame_ids(self) -> Hashes:
        return _frame_ids(self.stacks.frames)

    def renamed(self, name: Callable[[str], str]) -> tuple[Self, Ints]:
        """With the stacks that come to have the same frames added up, and the new row of each old one."""
        if not (new := self.stacks.renamed(name)):
            return self, np.arange(len(self.stacks))
        stacks, row_of = new
        matrix = SparseRows.summed(self.matrix.spread(row_of), self.matrix.columns, self.matrix.counts, len(stacks))
        return replace(self, stacks=stacks, matrix=matrix), row_of

    def sampled(self) -> tuple[Self, Ints]:
        """The stacks that have samples, and the new row of each old one."""
        used, row_of = np.flatnonzero(self.matrix.sizes), np.cumsum(self.matrix.sizes > 0, dtype=np.int32) - 1
        return replace(self, stacks=self.stacks.take(used), matrix=self.matrix.take(used)), row_of

    def notes(self) -> dict[str, str]:
        return {DEPTH_NOTE: str(self.stacks.depths.sum())}

    def tables(self) -> Iterator[pa.Table]:
        """Yield row groups, each a tree of its own. Frames are numbered, and named, where they first appear.

        Every stack must have samples.
        """
        names, number_of, known = (
            pa.array(self.stacks.frames, pa.string()),
            np.full(len(self.frame_ids), -1, np.int32),
            0,
        )
        for block in blocks(np.diff(self.stacks.offsets) + self.matrix.sizes, _GROUP_SIZE):
            rows = np.arange(block.start, block.stop)
            stacks, matrix = self.stacks.take(rows), self.matrix.take(rows)
            unnamed = np.flatnonzero(number_of[stacks.added] < 0)
            firsts = np.sort(unnamed[np.unique(stacks.added[unnamed], return_index=True)[1]])
            new, introduced = stacks.added[firsts], np.searchsorted(firsts, stacks.offsets)
            number_of[new] = np.arange(known, known := known + len(new))
            yield pa.table(
                {
                    "number": rows,
                    "shared": stacks.shared,
                    "added": pa.ListArray.from_arrays(stacks.offsets, number_of[stacks.added]),
                    "names": pa.ListArray.from_arrays(introduced, names.take(new)),
                    "ids": pa.ListArray.from_arrays(introduced, self.frame_ids[new]),
                    "samples": matrix.row_sums(),
                    "start": timestamps(np.full(len(rows), self.start)),
                    "bins": matrix.lists(matrix.columns),
                    "counts": matrix.lists(matrix.counts),
                }
            )
