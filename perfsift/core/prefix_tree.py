"""Stacks as a prefix tree of integer frames: a call path that many stacks share is kept, and worked on, once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from perfsift.core.calls import NO_CALLER, StackTable, blocks, distinct_calls, ranges
from perfsift.core.model import Ints, Mask, Stack
from perfsift.core.names import normal_root

NO_NODE = -1

_FRAMES_AT_ONCE = 1 << 18  # few enough for the processor's cache


class Calls(NamedTuple):
    """The distinct calls of a tree. A function that is on a stack twice counts under its outermost call."""

    callees: Ints
    callers: Ints
    nodes: Ints  # those that make such a call
    call_at: Ints  # which one each of them makes
    of_leaf: Ints  # for each stack, the call that its leaf counts under


@dataclass(frozen=True, eq=False)
class PrefixTree(Sequence[Stack]):
    """Front coding: stack s is the first `shared[s]` frames of the one before, then `added[offsets[s]:offsets[s + 1]]`.

    Each stack adds a frame at least. An index into `added` is a *node*. The nodes are in depth-first order, so the
    stacks through one are a range, and a sum over them is a difference of running sums.
    """

    frames: Sequence[str]
    shared: Ints
    added: Ints
    offsets: Ints

    @classmethod
    def joined(cls, tables: Iterable[StackTable]) -> tuple[Self, Ints]:
        """Return the tree of the tables' distinct stacks, and its row for each of their rows."""
        frames, paths = defaultdict[str, int](count().__next__), defaultdict[bytes, int](count().__next__)
        rows = [np.zeros(0, np.int32)]
        for table in tables:
            text = np.fromiter(map(frames.__getitem__, table.frames), np.int32).take(table.flat).tobytes()
            places = pairwise((4 * table.offsets.astype(np.int64)).tolist())
            rows.append(np.array([paths[text[start:end]] for start, end in places], np.int32))
        ordered = sorted(paths)  # as bytes, which puts equal prefixes side by side
        row_of = np.empty(len(ordered), np.int32)
        row_of[np.fromiter(map(paths.__getitem__, ordered), np.int32)] = np.arange(len(ordered))
        depths = np.fromiter(map(len, ordered), np.int32) // 4
        shared, added = np.zeros_like(depths), [np.zeros(0, np.int32)]
        for block in blocks(depths, _FRAMES_AT_ONCE):
            wider = slice(max(block.start - 1, 0), block.stop)
            flat, skipped = np.frombuffer(b"".join(ordered[wider]), np.int32), block.start - wider.start
            shared[block] = _shared_depths(flat, depths[wider])[skipped:]
            ends = np.cumsum(depths[wider])[skipped:]
            added.append(flat.take(ranges(ends - depths[block] + shared[block], ends)))
        tree = cls(list(frames), shared, np.concatenate(added), np.append(0, np.cumsum(depths - shared)))
        return tree, row_of[np.concatenate(rows)]

    @classmethod
    def of(cls, table: StackTable) -> Self:
        """Return the same rows in the same order. Only neighbours share their prefixes."""
        shared = _shared_depths(table.flat, depths := np.diff(table.offsets))
        added = table.flat[ranges(table.offsets[:-1] + shared, table.offsets[1:])]
        return cls(table.frames, shared, added, np.append(0, np.cumsum(depths - shared)))

    def __len__(self) -> int:
        return len(self.shared)

    def __getitem__(self, stack: int) -> Stack:  # type: ignore[override]  # `take` serves for slices
        return self.table(np.array([stack]))[0]

    def __iter__(self) -> Iterator[Stack]:
        return (stack for table in self.tables() for stack in table)

    def table(self, stacks: Ints | None = None, depths: Ints | None = None) -> StackTable:
        """Return all stacks or some, spelled out; with `depths`, only so many frames of each."""
        stacks = np.arange(len(self)) if stacks is None else stacks
        return StackTable(self.frames, *self._spelled(stacks, 0, self.depths[stacks] if depths is None else depths))

    def tables(self) -> Iterator[StackTable]:
        """Yield all stacks, spelled out a few thousand at a time."""
        for block in blocks(self.depths, max(_FRAMES_AT_ONCE, len(self.frames))):
            yield self.table(np.arange(block.start, block.stop))

    def take(self, stacks: Ints) -> Self:
        """Return a tree of these stacks alone, which are ascending, with the same numbers for its frames."""
        if len(stacks) == len(self):
            return self
        shared = np.zeros(len(stacks), self.shared.dtype)
        if len(stacks) > 1:
            shared[1:] = np.minimum.reduceat(self.shared[: stacks[-1] + 1], stacks[:-1] + 1)
        return type(self)(self.frames, shared, *self._spelled(stacks, shared, self.depths[stacks]))

    def renamed(self, name: Callable[[str], str]) -> tuple[Self, Ints] | None:
        """Return the distinct stacks as `StackTable.renamed` names them, with each one's new row, or None."""
        roots = [self.frames[root] for root in np.unique(self.added[self.offsets[:-1][self.shared == 0]]).tolist()]
        if list(map(name, self.frames)) == list(self.frames) and list(map(normal_root, roots)) == roots:
            return None
        return self.joined(table.compact().renamed(name) for table in self.tables())

    @cached_property
    def depths(self) -> Ints:
        return self.shared + np.diff(self.offsets)

    @cached_property
    def leaf(self) -> Ints:
        """Each stack's last frame."""
        return self.added[self.offsets[1:] - 1]

    @cached_property
    def stack_at(self) -> Ints:
        """For each node, the first stack through it."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))

    @cached_property
    def end_at(self) -> Ints:
        """For each node, the first stack after `stack_at` that is not through it."""
        size, forks = len(self), np.flatnonzero(self.shared)
        closes = size - 1 - _previous_smaller(self.shared[::-1])[::-1]
        # A stack's nodes end with the last branch at or below them. Offsets keep the running maximum within a stack.
        lift = (size - self.stack_at.astype(np.int64)) * (size + 1)
        ends = lift + self.stack_at + 1
        np.maximum.at(ends, self._fork[forks], lift[self._fork[forks]] + closes[forks])
        return (np.maximum.accumulate(ends[::-1])[::-1] - lift).astype(np.int32)

    @cached_property
    def caller_at(self) -> Ints:
        callers = np.roll(self.added, 1)
        callers[self.offsets[:-1]] = np.where(self.shared > 0, self.added[self._fork], NO_CALLER)
        return callers

    def paths_to(self, nodes: Ints) -> StackTable:
        """Return the call path from the root to each of these nodes."""
        stacks = self.stack_at[nodes]
        return self.table(stacks, self.shared[stacks] + nodes + 1 - self.offsets[stacks])

    def calls(self) -> Calls:
        """Return the distinct calls. A node is nested if one of the same frame began before it, and has not ended."""
        keys = np.sort(self.added.astype(np.int64) << 32 | np.arange(len(self.added)))
        nodes = keys & 0xFFFFFFFF
        keys -= nodes
        is_outermost = np.ones(len(nodes), bool)
        is_outermost[1:] = np.maximum.accumulate(keys + self.end_at[nodes])[:-1] <= (keys + self.stack_at[nodes])[1:]
        place = np.empty(len(nodes), np.int32)
        place[nodes] = np.cumsum(is_outermost, dtype=np.int32) - 1
        nodes = nodes[is_outermost]
        callees, callers, call_at = distinct_calls(self.added[nodes], self.caller_at[nodes], len(self.frames))
        return Calls(callees, callers, nodes, call_at, call_at[place[self.offsets[1:] - 1]])

    def sums(self, value_at: NDArray[Any]) -> NDArray[Any]:
        """Return for each stack the sum of the values of its nodes."""
        running = np.zeros(len(value_at) + 1, value_at.dtype)
        np.cumsum(value_at, out=running[1:])
        return self._along(np.add, lambda starts, ends: running[ends] - running[starts])

    def deepest(self, wanted_at: Mask) -> Ints:
        """Return each stack's last node that is wanted, or `NO_NODE`."""
        wanted = np.append(NO_NODE, np.flatnonzero(wanted_at))

        def last(starts: Ints, ends: Ints) -> Ints:
            found = wanted[np.searchsorted(wanted, ends) - 1]
            return np.where(found >= starts, found, NO_NODE)

        return self._along(np.maximum, last)

    def shallowest(self, wanted_at: Mask) -> Ints:
        """Return each stack's first node that is wanted, or `NO_NODE`."""
        wanted = np.append(np.flatnonzero(wanted_at), beyond := len(self.added))

        def first(starts: Ints, ends: Ints) -> Ints:
            found = wanted[np.searchsorted(wanted, starts)]
            return np.where(found < ends, found, beyond)

        nodes = self._along(np.minimum, first)
        return np.where(nodes < beyond, nodes, NO_NODE)

    def containing(self, is_wanted: Mask) -> Mask:
        """Return the stacks with any frame of this mask."""
        return np.asarray(self.deepest(is_wanted[self.added]) != NO_NODE)

    @cached_property
    def _parent(self) -> Ints:
        """For each stack, the one that added its last shared frame, or -1."""
        return _previous_smaller(self.shared)

    @cached_property
    def _fork(self) -> Ints:
        """For each stack, the node of its last shared frame, or `NO_NODE`."""
        nodes = self.offsets[self._parent] + self.shared - self.shared[self._parent] - 1
        return np.where(self.shared > 0, nodes, NO_NODE)

    def _along(self, combine: np.ufunc, of_range: Callable[[Ints, Ints], NDArray[Any]]) -> NDArray[Any]:
        """Reduce each stack's nodes by pointer jumping (Wyllie, 1979). `of_range` reduces ranges of them."""
        above = self._parent.copy()
        values = of_range(self.offsets[np.maximum(above, 0)], self._fork + 1)
        waiting = np.flatnonzero(above >= 0)
        while len(waiting):
            values[waiting] = combine(values[waiting], values[above[waiting]])
            above[waiting] = above[above[waiting]]
            waiting = waiting[above[waiting] >= 0]
        reduced: NDArray[Any] = combine(values, of_range(self.offsets[:-1], self.offsets[1:]))
        return reduced

    def _spelled(self, stacks: Ints, low: Ints | int, high: Ints) -> tuple[Ints, Ints]:
        """Return the stacks' frames from one depth up to another, one after the other, and where each stack's begin."""
        offsets = np.append(0, np.cumsum(high - low))
        low, runs = np.broadcast_to(low, len(stacks)), [np.zeros((3, 0), np.int64)]
        origin = offsets[:-1] - low
        while len(stacks):  # each round takes what one ancestor of each stack added
            shared = self.shared[stacks]
            first = np.minimum(np.maximum(shared, low), high)
            runs.append(np.array([origin + first, self.offsets[stacks] + first - shared, high - first]))
            rest = np.flatnonzero(first > low)
            stacks, low, high, origin = self._parent[stacks[rest]], low[rest], first[rest], origin[rest]
        places, starts, lengths = np.concatenate(runs, axis=1)
        order = np.argsort(places, kind="stable")
        return self.added.take(ranges(starts[order], (starts + lengths)[order])), offsets


def _shared_depths(flat: Ints, depths: Ints) -> Ints:
    """Return how many first frames each stack has in common with the one before it, leaving it one of its own."""
    before, starts = np.append(0, depths[:-1])[: len(depths)], np.cumsum(depths) - depths
    differs = flat != flat.take(np.arange(len(flat)) - np.repeat(before, depths))
    differs[starts + np.minimum(before, depths - 1)] = True
    places = np.flatnonzero(differs)
    return (places[np.searchsorted(places, starts)] - starts).astype(np.int32)


def _previous_smaller(values: Ints) -> Ints:
    """Return for each value the place of the nearest smaller one before it, or -1."""
    found, padded = np.arange(-1, len(values) - 1), np.append(values, -1)
    waiting = np.arange(len(values))
    while len(waiting := waiting[padded[found[waiting]] >= values[waiting]]):
        found[waiting] = found[found[waiting]]
    return found
