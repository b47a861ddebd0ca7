"""The outline of a large call tree: each stack is cut where its path gets light, and no sample is left out.

Every call path that stays has its exact samples with its callees'. That is what flame graphs and the search for entry
points need, and its size depends on the threshold alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.counted import CountedStacks, summed_rows
from perfsift.core.model import Floats
from perfsift.core.prefix_tree import PrefixTree

_PIECES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Outline:
    stacks: PrefixTree
    counts: sparse.csr_array

    @classmethod
    def of(cls, pieces: Iterable[CountedStacks], least: float, weights: Floats) -> Self | None:
        """Return the paths with the share `least` of one part's samples, or None if there are no pieces.

        A sample counts for the weight of its column.
        """
        outlines, total = list[Self](), 0.0
        for piece in pieces:
            total += float((piece.counts @ weights).sum())
            outlines.append(cls(piece.stacks, piece.counts)._cut(least * total, weights))
            if len(outlines) > _PIECES_AT_ONCE:
                outlines = [cls.joined(outlines).pruned(least, weights)]
        return cls.joined(outlines).pruned(least, weights) if outlines else None

    @classmethod
    def joined(cls, outlines: Sequence[Self]) -> Self:
        stacks, row_of = PrefixTree.joined(outline.stacks.table() for outline in outlines)
        return cls(stacks, summed_rows(sparse.vstack([outline.counts for outline in outlines], "csr"), row_of))

    def pruned(self, least: float, weights: Floats) -> Self:
        """Return it without the paths that have less than this share of its weighted samples."""
        return self._cut(least * float((self.counts @ weights).sum()), weights)

    def _cut(self, least: float, weights: Floats) -> Self:
        tree, running = self.stacks, np.append(0, np.cumsum(self.counts @ weights))
        is_heavy = running[tree.end_at] - running[tree.stack_at] >= least
        is_heavy[tree.offsets[:-1][tree.shared == 0]] = True  # a stack keeps its root
        nodes, row_of = np.unique(tree.deepest(is_heavy), return_inverse=True)
        return type(self)(PrefixTree.of(tree.paths_to(nodes).compact()), summed_rows(self.counts, row_of))
