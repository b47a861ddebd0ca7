"""Stacks as the tree that a flame graph draws, cut down to what a screen can show."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from perfsift.model import Floats, Stack

MOST_NODES = 5000

_LEAST_VOTERS = 5  # stacks, for their median to say how much traffic a subtree had
_LEAST_VOTING_SAMPLES = 50

Counts = Mapping[Stack, float]


@dataclass(frozen=True)
class Flame:
    """Node i calls itself `frames[frame[i]]`, and lies below node `parent[i]`, which comes first. Node 0 is the root.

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


@dataclass(frozen=True)
class Suspect:
    """The part of a subroutine that changed. Its other stacks may be all that tells of its traffic."""

    subroutine: str
    callees: Collection[str] | None = None  # those that changed with its own code; None for all

    def has(self, stack: Stack) -> bool:
        if self.subroutine not in stack:
            return False
        below = stack[len(stack) - stack[::-1].index(self.subroutine) :]
        return self.callees is None or not below or any(frame in self.callees for frame in below)


def flame_of(
    after: Counts,
    before: Counts | None = None,
    focus: str = "",
    changed: Collection[Suspect] = (),
    most_nodes: int = MOST_NODES,
    whole: float = 0,
) -> Flame:
    """Sides are compared by their shares or, where it is known what `changed`, for the same traffic.

    The nodes that lead to `focus` or lie below it are kept in as much detail as the rest. With `whole`, the stacks are
    only a part of that many samples on each side.
    """
    stacks = list(dict.fromkeys([*after, *(before or ())]))
    new, old = (np.array([side.get(stack, 0) for stack in stacks], float) for side in (after, before or {}))
    weight = float(new.sum() / old.sum()) if old.sum() and not whole else 1.0
    old = old * (_traffic(stacks, old, new, changed, weight) if changed and before else weight)
    inside = np.array([focus in stack for stack in stacks], bool)
    both = new + old
    worth = both / (both.sum() or 1) + both * inside / (both[inside].sum() or 1)

    nodes: list[tuple[int, int, float, float]] = []
    numbers, sums = {"all": 0}, np.array([new, old, worth]).T.tolist()
    waiting = [(0.0, 0, -1, "all", 0, list(range(len(stacks))))]
    while waiting and len(nodes) < most_nodes:
        _, _, parent, frame, depth, rows = heapq.heappop(waiting)
        now, then = (sum(sums[row][side] for row in rows) for side in (0, 1))
        nodes.append((parent, numbers.setdefault(frame, len(numbers)), now, then))
        for callee, some in _by_frame(stacks, rows, depth).items():
            heapq.heappush(waiting, (-sum(sums[r][2] for r in some), some[0], len(nodes) - 1, callee, depth + 1, some))
    parents, frames, afters, befores = zip(*nodes, strict=True)
    whole = float(whole or old.sum() or new.sum())
    return Flame(list(numbers), parents, frames, afters, befores if before else None, whole, weight, focus, not waiting)


def _by_frame(stacks: Sequence[Stack], rows: Sequence[int], depth: int) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for row in rows:
        if depth < len(stack := stacks[row]):
            groups[stack[depth]].append(row)
    return groups


def _traffic(stacks: Sequence[Stack], old: Floats, new: Floats, changed: Collection[Suspect], overall: float) -> Floats:
    """For each stack, how much more often it was asked to run: the median growth of its nearest unchanged relatives."""
    frames = {one.subroutine for one in changed}
    unchanged = np.array([frames.isdisjoint(it) or not any(one.has(it) for one in changed) for it in stacks])
    votes = unchanged & (old > 0) & (old * overall + new >= 2 * _LEAST_VOTING_SAMPLES)
    growth = new / np.maximum(old, 1)
    known = old[unchanged].sum() >= _LEAST_VOTING_SAMPLES and new[unchanged].any()
    factors = np.full(len(stacks), new[unchanged].sum() / old[unchanged].sum() if known else overall)
    waiting = [(0, list(range(len(stacks))))]
    while waiting:
        depth, rows = waiting.pop()
        if len(voters := np.array(rows)[votes[rows]]) >= _LEAST_VOTERS:
            voters = voters[np.argsort(growth[voters])]
            weights = np.cumsum(np.sqrt(old[voters]))
            factors[rows] = growth[voters[np.searchsorted(weights, weights[-1] / 2)]]
            waiting += [(depth + 1, some) for some in _by_frame(stacks, rows, depth).values() if len(some) > 1]
    return factors
