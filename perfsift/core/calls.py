"""Stacks as flat arrays, so that questions about callers and callees need no loop over them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np

from perfsift.core.frames import TRUNCATED, UNKNOWN, is_python, split_frame
from perfsift.core.model import Floats, Hashes, Ints, Mask, Stack
from perfsift.core.names import normal_frame, normal_root

NO_CALLER = -1
MOST_BLIND = 0.5  # of the samples. With more in blind stacks, finding nothing says nothing


@dataclass(frozen=True, eq=False)
class StackTable(Sequence[Stack]):
    """Stack s is `frames[i] for i in flat[offsets[s]:offsets[s + 1]]`. An index into `flat` is a *position*."""

    frames: Sequence[str]
    flat: Ints
    offsets: Ints

    @classmethod
    def of(cls, stacks: Sequence[Stack]) -> Self:
        if isinstance(stacks, cls):
            return stacks
        numbers: dict[str, int] = {}
        flat = [numbers.setdefault(frame, len(numbers)) for stack in stacks for frame in stack]
        return cls(list(numbers), np.array(flat, np.int64), np.cumsum([0, *map(len, stacks)]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, stack: int) -> Stack:  # type: ignore[override]  # `take` serves for slices
        return tuple(self.frames[frame] for frame in self.flat[self.offsets[stack] : self.offsets[stack + 1]])

    def __iter__(self) -> Iterator[Stack]:
        frames = tuple(np.array(self.frames, object)[self.flat].tolist())
        return (frames[start:end] for start, end in pairwise(self.offsets.tolist()))

    def take(self, stacks: Ints) -> Self:
        """A table of these stacks alone, with the same numbers for its frames."""
        starts, ends = self.offsets[stacks], self.offsets[stacks + 1]
        return type(self)(self.frames, self.flat[ranges(starts, ends)], np.append(0, np.cumsum(ends - starts)))

    def compact(self) -> Self:
        """The same stacks, without the frames that none of them has."""
        is_used = np.bincount(self.flat, minlength=len(self.frames)) > 0
        frames = [self.frames[frame] for frame in np.flatnonzero(is_used).tolist()]
        return type(self)(frames, (np.cumsum(is_used, dtype=self.flat.dtype) - 1)[self.flat], self.offsets)

    def renamed(self, name: Callable[[str], str]) -> Self:
        """The same rows under new names, with normal roots, or itself if nothing changes. Rows may become equal.

        A frame without a new name is left out, but a stack keeps at least a placeholder.
        """
        numbers = {"": 0}
        new = np.array([numbers.setdefault(name(frame), len(numbers)) for frame in self.frames], np.int64)
        frames, flat, offsets = list(numbers), new[self.flat], self.offsets
        if not flat.all():
            depths = np.bincount(self.stack_at[flat > 0], minlength=len(self))
            flat[offsets[:-1][depths == 0]] = numbers.setdefault(UNKNOWN, len(numbers))
            flat, offsets = flat[flat > 0], np.append(0, np.cumsum(np.maximum(depths, 1)))
        starts = offsets[:-1][np.diff(offsets) > 1]
        roots, root_at = np.unique(flat[starts], return_inverse=True)
        normal = [numbers.setdefault(normal_root(frames[root]), len(numbers)) for root in roots.tolist()]
        if normal == roots.tolist() and frames[1:] == list(self.frames):
            return self
        flat[starts] = np.array(normal, np.int64)[root_at]
        return type(self)(list(numbers), flat, offsets).compact()

    @cached_property
    def number(self) -> dict[str, int]:
        return {frame: number for number, frame in enumerate(self.frames)}

    @cached_property
    def leaf(self) -> Ints:
        """Each stack's last frame."""
        return self.flat[self.offsets[1:] - 1]

    @cached_property
    def stack_at(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    @cached_property
    def caller_at(self) -> Ints:
        callers = np.roll(self.flat, 1)
        callers[self.offsets[:-1]] = NO_CALLER
        return callers

    @cached_property
    def outermost(self) -> Ints:
        """The positions at which a frame first appears in its stack. Counting only these keeps recursion out."""
        keys = self.stack_at * len(self.frames) + self.flat
        ordered = np.sort(keys)  # far quicker than finding places, and most stacks have no frame twice
        repeats = np.zeros(len(self), bool)
        repeats[self.stack_at[1:][ordered[1:] == ordered[:-1]]] = True
        is_outermost = ~repeats[self.stack_at]
        doubtful = np.flatnonzero(~is_outermost)
        is_outermost[doubtful[np.unique(keys[doubtful], return_index=True)[1]]] = True
        return np.flatnonzero(is_outermost)

    def calls(self, positions: Ints) -> tuple[Ints, Ints, Ints]:
        """The callees and callers of the distinct calls at `positions`, and which of them each position makes."""
        return distinct_calls(self.flat[positions], self.caller_at[positions], len(self.frames))

    def containing(self, frames: Ints | int, caller: int | None = None) -> Mask:
        """The stacks with any of these frames; with `caller`, only where it calls them."""
        wanted = np.isin(self.flat, frames)
        if caller is not None:
            wanted &= self.caller_at == caller
        return np.bincount(self.stack_at[wanted], minlength=len(self)) > 0

    def blind(self) -> Mask:
        """The stacks that are cut off, or end in unnamed code with no Python function to answer for it."""
        unnamed = [at for at, frame in enumerate(self.frames) if split_frame(frame)[0] == UNKNOWN]
        if (blind := np.isin(self.leaf, unnamed)).any():
            blind &= ~self.containing(np.flatnonzero(list(map(is_python, self.frames))))
        return blind | self.containing(self.number[TRUNCATED]) if TRUNCATED in self.number else blind

    def fingerprints(self, counted: Mask | bool = True) -> Ints:
        """A number that is equal for stacks with the same leaf and the same `counted` frames, in any order."""
        marks = np.random.default_rng(0).integers(2**63, size=(2, len(self.frames)), dtype=np.uint64)
        sums: Ints = np.add.reduceat((marks[0] * counted)[self.flat], self.offsets[:-1]) + marks[1, self.leaf]
        return sums

    def deepest(self, wanted_at: Mask) -> Ints:
        """Each stack's last position that is wanted, or -1."""
        return np.maximum.reduceat(np.where(wanted_at, np.arange(len(self.flat)), -1), self.offsets[:-1])

    def shallowest(self, wanted_at: Mask) -> Ints:
        """Each stack's first position that is wanted, or -1."""
        end = len(self.flat)
        first = np.minimum.reduceat(np.where(wanted_at, np.arange(end), end), self.offsets[:-1])
        return np.where(first < end, first, -1)


@dataclass(frozen=True, eq=False)
class StackTotals:
    """Every stack of some files with its total samples, and the id of each frame. It has no counts over time."""

    stacks: StackTable
    totals: Floats
    frame_ids: Hashes


def distinct_calls(callees: Ints, callers: Ints, frames: int) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs, in order of callee and caller, and which of them each pair is."""
    usual = np.full(frames, NO_CALLER - 1)
    usual[callees] = callers
    others = np.flatnonzero(usual[callees] != callers)  # most functions have one caller, and those need no sorting
    called, base = np.flatnonzero(usual >= NO_CALLER), np.int64(frames + 1)
    keys = np.append(called * base + usual[called], callees[others] * base + callers[others]) + 1
    keys, key_of = np.unique(keys, return_inverse=True)
    usual[called] = key_of[: len(called)]
    call_at = usual[callees]
    call_at[others] = key_of[len(called) :]
    return keys // base, keys % base - 1, call_at


def call_keys(callee_ids: Hashes, caller_ids: Hashes) -> Hashes:
    """One number for each call. A root's caller has the id 0."""
    return callee_ids + caller_ids * np.uint64(0x9E3779B97F4A7C15)


def normal_counts(counts: Mapping[Stack, int], roots: Sequence[str]) -> Counter[Stack]:
    """The samples of each stack under its normal names, as the store would keep them."""
    normal: Counter[Stack] = Counter()
    stacks = StackTable.of(list(counts)).renamed(partial(normal_frame, roots=roots))
    for stack, count in zip(stacks, counts.values(), strict=True):
        normal[stack] += count
    return normal


def ranges(starts: Ints, ends: Ints) -> Ints:
    """The ranges from each start to its end, one after the other."""
    lengths = ends - starts
    places: Ints = np.repeat(ends - np.cumsum(lengths), lengths)
    places += np.arange(len(places))
    return places


def blocks(sizes: Ints, most: int) -> list[slice]:
    """Runs of items whose sizes add up to about `most`."""
    starts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // most, prepend=-1))
    return [slice(start, end) for start, end in pairwise([*starts.tolist(), len(sizes)])]
