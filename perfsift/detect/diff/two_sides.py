"""Turns two profiles into one call tree with two bins, so that a scan's hypotheses serve a comparison too."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.frames import UNKNOWN, is_anonymous, is_python, label_of, split_frame
from perfsift.core.model import Bins, Floats, Mask, Stack
from perfsift.core.names.standard import is_standard
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.runtime import COLLECTOR, collector_at, is_interpreter
from perfsift.detect.calltree.traffic import indicator, plain_traffic
from perfsift.detect.series.windows import Windows
from perfsift.detect.tuning import TUNING


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two profiles that are compared: the samples of each stack."""

    counts: Mapping[Stack, int]
    sources: int = 1  # the hosts, or other sets of labels, that it is the sum of
    period_ns: float | None = None  # the CPU time of a sample, where it is known

    @property
    def samples(self) -> int:
        return sum(self.counts.values())


@dataclass(frozen=True, eq=False)
class History:
    """A service's samples up to the end of both sides. They show its entry points, and how noisy each function is."""

    counts: Mapping[Stack, Floats]  # in each block of time
    compared: int  # the blocks that the shorter side spans
    unchanged: int  # the blocks up to the end of the earlier side, which do not have the change in question


@dataclass(frozen=True, eq=False)
class TwoSides:
    """Both profiles over one table of shortened stacks, with the service's history on the same stacks if it has one."""

    tree: CallTree
    counts: Floats  # sides by stacks
    sources: int  # of the side that has fewer
    history: Floats | None = None  # stacks by blocks
    compared: int = 1  # as in `History`
    unchanged: int = 0

    @classmethod
    def of(
        cls, before: Side, after: Side, history: History | None, in_repository: Callable[[Sequence[str]], Mask]
    ) -> Self:
        """Join two profiles, and decide which code is first-party.

        That is the repository's code, or else Python outside the standard library, or else any Python, or else
        everything. A choice is passed over if one function would own nearly all samples.
        """
        frames = sorted({frame for side in (before, after) for stack in side.counts for frame in stack})
        named = [frame for frame in frames if not is_anonymous(frame) and label_of(frame) is None]
        python = [frame for frame in named if is_python(frame)]
        tracked = [frame for frame, inside in zip(named, in_repository(named), strict=True) if inside]
        choices = [tracked, [frame for frame in python if not is_standard(frame)], python or frames]
        every = list({**before.counts, **after.counts, **(history.counts if history else {})})
        table, labels = StackTable.of(every), {frame for frame in frames if label_of(frame)}
        collecting = set(compress(every, table.deepest(collector_at(table)) >= 0))
        for first_party in filter(None, choices):
            sides = cls._build(before, after, history, set(first_party), labels, collecting)
            if np.bincount(sides.tree.owner, sides.tree.totals).max() < TUNING.diff.sole_owner * sides.counts.sum():
                break
        return sides

    @classmethod
    def _build(
        cls,
        before: Side,
        after: Side,
        history: History | None,
        first_party: set[str],
        labels: set[str],
        collecting: set[Stack],
    ) -> Self:
        def shorten(stack: Stack) -> Stack:
            return (COLLECTOR,) if stack in collecting else _shortened(stack, first_party, labels)

        short = {stack: shorten(stack) for side in (before, after) for stack in side.counts}
        rows = {stack: row for row, stack in enumerate(sorted(set(short.values())))}
        stacks, counts = StackTable.of(list(rows)), np.zeros((2, len(rows)))
        for side, its_counts in zip((before, after), counts, strict=True):
            np.add.at(its_counts, [rows[short[stack]] for stack in side.counts], list(side.counts.values()))
        bins = Bins(np.arange(2), counts.sum(axis=1), 1)
        is_ours = np.array([frame in first_party for frame in stacks.frames])
        windows, traffic = Windows(bins, 1, 1, 1), plain_traffic(stacks, bins)
        tree = CallTree(stacks, sparse.csc_array(counts.T), traffic, windows, is_ours, follows_moves=True)
        sources = min(before.sources, after.sources)
        if history is None:
            return cls(tree, counts, sources)
        row_of = np.array([rows.get(short.get(stack) or shorten(stack), -1) for stack in history.counts])
        values = np.array(list(history.counts.values()))
        blocks = indicator(row_of[row_of >= 0], len(rows)) @ values[row_of >= 0]
        sampled = blocks.sum(axis=0) > 0
        return cls(tree, counts, sources, blocks[:, sampled], history.compared, sampled[: history.unchanged].sum())

    def in_units_of(self, samples: float) -> Self:
        """Return the sides with so many samples counted as one."""
        tree = replace(self.tree, counts=self.tree.counts / samples)
        history = None if self.history is None else self.history / samples
        return replace(self, tree=tree, counts=self.counts / samples, history=history)

    def by_owner(self, rows: Mask | bool = True) -> Floats:
        """Return a row for each side, with the samples of these stacks summed by the frame in `CallTree.owner`."""
        size = len(self.tree.stacks.frames)
        return np.array([np.bincount(self.tree.owner, side * rows, size) for side in self.counts])

    def by_frame(self, stacks: StackTable) -> Floats:
        """Return each frame's inclusive samples as sides by frames. `stacks` are the tree's, or its canonical ones."""
        frames, rows = stacks.flat[stacks.outermost], stacks.stack_at[stacks.outermost]
        return np.array([np.bincount(frames, side[rows], len(stacks.frames)) for side in self.counts])


def _shortened(stack: Stack, first_party: set[str], labels: set[str]) -> Stack:
    """Return a stack cut down to its first-party frames and labels, the Python above them, and one library call below.

    More detail would spread the samples over too many stacks to test.
    """
    kept = [at for at, frame in enumerate(stack) if frame in first_party or frame in labels]
    if not kept:
        return tuple(filter(is_python, stack)) or stack[-1:]
    outside = list(filter(_is_library, stack[kept[-1] + 1 :]))
    call = (list(filter(is_python, outside)) or outside)[:1]
    return (*filter(is_python, stack[: kept[0]]), *(stack[at] for at in kept), *call)


@lru_cache(2**16)
def _is_library(frame: str) -> bool:
    """Return whether a frame is worth keeping as a library call: it has a name, and is not the interpreter's.

    How time divides among the interpreter's own C functions differs from run to run, and tells little.
    """
    return not (is_anonymous(frame) or split_frame(frame)[0] == UNKNOWN or is_interpreter(frame))
