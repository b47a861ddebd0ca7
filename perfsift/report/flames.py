"""Stacks as the tree that a flame graph draws, cut down to what a screen can show."""

import heapq
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from perfsift.core.measure import PROFILE_TYPES, SAMPLE_SIZES, ProfileType
from perfsift.core.model import Floats, Mask, Stack
from perfsift.core.waits import OVERLAPPED

MOST_NODES = 5000

_LEAST_REFERENCES = 5  # stacks, for their median to say how much traffic a subtree had
_LEAST_REFERENCE_SAMPLES = 50
_SIGNIFICANT = 3  # standard errors of the counts

Counts = Mapping[Stack, float]


@dataclass(frozen=True)
class Flame:
    """Node i has the name `frames[frame[i]]`, and lies below node `parent[i]`, which comes first. Node 0 is the root.

    `after` and `before` are samples, those of the node's callees included, and `before` is on the scale of `after`.
    """

    frames: Sequence[str]
    parent: Sequence[int]
    frame: Sequence[int]
    after: Sequence[float]
    before: Sequence[float] | None
    whole: float  # the samples that are 100%
    weight: float = 1  # what one sample of the first side counts for
    focus: str = ""
    is_complete: bool = True  # otherwise the narrowest nodes are left out
    whole_after: float | None = None  # with it, each side's shares are of its own samples, and `whole` is the first's
    change: Sequence[float] = ()  # in samples, before any scaling to a report; 0 where chance could explain it
    of: str = "CPU"  # what its samples are of


@dataclass(frozen=True)
class Suspect:
    """The part of a subroutine that changed. Its stacks are left out when traffic is estimated."""

    subroutine: str
    callees: Collection[str] | None = None  # those that changed with its own code; None for all

    def has(self, stack: Stack) -> bool:
        if self.subroutine not in stack:
            return False
        below = stack[len(stack) - stack[::-1].index(self.subroutine) :]
        return self.callees is None or not below or any(frame in self.callees for frame in below)


def typed_flame(
    type: ProfileType,
    after: Counts,
    before: Counts,
    focus: str,
    changed: Collection[Suspect],
    most_nodes: int = MOST_NODES,
) -> Flame:
    """Return a differential flame graph of any type. Amounts become samples, which decide what chance could explain."""
    if type == "cpu":
        return flame_of(after, before, focus, changed, most_nodes)
    sample = SAMPLE_SIZES[PROFILE_TYPES[type].value_unit]
    new, old = (
        {stack: amount / sample for stack, amount in side.items() if stack[0] != OVERLAPPED} for side in (after, before)
    )
    return replace(flame_of(new, old or None, focus, changed, most_nodes), of=PROFILE_TYPES[type].noun)


def flame_of(
    after: Counts,
    before: Counts | None = None,
    focus: str = "",
    changed: Collection[Suspect] = (),
    most_nodes: int = MOST_NODES,
    whole: float = 0,
    reported: tuple[float, float] | None = None,
    moved: float = 0,
) -> Flame:
    """Return a flame graph; with `before` a differential one, adjusted for traffic if `changed` is known.

    The nodes that lead to `focus` or lie below it are kept in as much detail as the rest. With `whole`, the stacks are
    only a part of that many samples on each side. `reported` are the shares of `focus` before and after, as a scan
    measured them over far more samples; the graph then agrees with them. They have the share that only
    `moved` there on both sides.
    """
    stacks = sorted({*after, *(before or ())})  # so that the stacks below a node are a range
    new, old = (np.array([side.get(stack, 0) for stack in stacks], float) for side in (after, before or {}))
    weight = float(new.sum() / old.sum()) if old.sum() and not whole else 1.0
    old = old * (_traffic(stacks, old, new, changed, weight) if changed and before else weight)
    inside = np.array([focus in stack for stack in stacks], bool)
    sampled = new - old, new + old * weight  # the change, and its variance
    if reported and not whole:
        if not old[inside].any():  # it is new, so whatever the report has before came from elsewhere
            moved = reported[0]
        if moved > 0 and (gained := np.maximum(new - old, 0) * inside).any():
            old = old + moved * old.sum() * gained / gained.sum()
        old, new = _scaled(old, inside, reported[0]), _scaled(new, inside, reported[1])
    both = new + old
    worth = both / (both.sum() or 1) + both * inside / (both[inside].sum() or 1)

    nodes: list[tuple[int, int, float, float, float]] = []
    numbers = {"all": 0}
    worths, *sums = (np.append(0, np.cumsum(values)).tolist() for values in (worth, new, old, *sampled))
    waiting = [(0.0, 0, len(stacks), 0, -1, "all")]
    while waiting and len(nodes) < most_nodes:
        _, start, end, depth, parent, frame = heapq.heappop(waiting)
        later, earlier, change, variance = (running[end] - running[start] for running in sums)
        change = change if change**2 > _SIGNIFICANT**2 * variance else 0
        nodes.append((parent, numbers.setdefault(frame, len(numbers)), later, earlier, change))
        for callee, first, stop in _callees(stacks, start, end, depth):
            heapq.heappush(waiting, (worths[first] - worths[stop], first, stop, depth + 1, len(nodes) - 1, callee))
    parents, frames, afters, befores, changes = zip(*nodes, strict=True)
    wholes = float(whole or old.sum() or new.sum()), float(whole or new.sum()) if reported else None
    sides = afters, befores if before else None
    changes = changes if before else ()
    return Flame(list(numbers), parents, frames, *sides, wholes[0], weight, focus, not waiting, wholes[1], changes)


def _scaled(counts: Floats, inside: Mask, share: float) -> Floats:
    """Return the counts with the stacks `inside` scaled by one factor, so that together they have this share."""
    if share >= 1 or not (counts[inside].any() and counts[~inside].any()):
        return counts
    return np.where(inside, counts * share / (1 - share) * counts[~inside].sum() / counts[inside].sum(), counts)


def _callees(stacks: Sequence[Stack], start: int, end: int, depth: int) -> Iterator[tuple[str, int, int]]:
    """Splits a range of sorted stacks, which agree in their first `depth` frames, by the next frame."""
    start += start < end and len(stacks[start]) == depth  # the one that ends here
    while start < end:
        stop = bisect_right(stacks, frame := stacks[start][depth], start, end, key=itemgetter(depth))
        yield frame, start, stop
        start = stop


def _traffic(stacks: Sequence[Stack], old: Floats, new: Floats, changed: Collection[Suspect], overall: float) -> Floats:
    """Return each stack's traffic factor: the weighted median growth of the unchanged stacks in its nearest subtree."""
    frames = {suspect.subroutine for suspect in changed}
    unchanged = np.array(
        [frames.isdisjoint(stack) or not any(suspect.has(stack) for suspect in changed) for stack in stacks]
    )
    is_reference = unchanged & (old > 0) & (old * overall + new >= 2 * _LEAST_REFERENCE_SAMPLES)
    growth = new / np.maximum(old, 1)
    known = old[unchanged].sum() >= _LEAST_REFERENCE_SAMPLES and new[unchanged].any()
    factors = np.full(len(stacks), new[unchanged].sum() / old[unchanged].sum() if known else overall)
    waiting, references_before = [(0, len(stacks), 0)], np.append(0, np.cumsum(is_reference)).tolist()
    while waiting:
        start, end, depth = waiting.pop()
        if references_before[end] - references_before[start] >= _LEAST_REFERENCES:
            references = start + np.flatnonzero(is_reference[start:end])
            references = references[np.argsort(growth[references])]
            weights = np.cumsum(np.sqrt(old[references]))
            factors[start:end] = growth[references[np.searchsorted(weights, weights[-1] / 2)]]
            waiting += [(first, stop, depth + 1) for _, first, stop in _callees(stacks, start, end, depth)]
    return factors
