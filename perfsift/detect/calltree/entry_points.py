"""Groups stacks by the entry point that they run under: the callees of dispatchers, which may nest.

An entry point is known by its function and not by its path, so it stays itself when a middleware is put above it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.dispatchers import PathTree, dispatched

_LEAST_VOTERS = 3
_MINOR = 0.05
_NEGLIGIBLE = 0.005


@dataclass(frozen=True, eq=False)
class Groups:
    """Group 0 is the whole service, and parents come before their children."""

    of_stack: Ints
    parent: Ints
    entry: Ints  # each group's frame
    entry_calls: frozenset[tuple[int, int]]  # the calls, as caller and callee, that lead into an entry point

    def within(self, group: int) -> Mask:
        """The stacks of a group and of the groups below it."""
        inside = np.arange(len(self.parent)) == group
        for other in range(group + 1, len(self.parent)):
            inside[other] = inside[self.parent[other]]
        return np.take(inside, self.of_stack)

    def place(self, stacks: StackTable) -> Ints:
        """The groups of other stacks of the same frames. Code that opens a group on each path here opens none."""
        entries = self.entry[1:]
        by_frame = np.zeros(len(stacks.frames), np.int32)
        by_frame[entries] = np.arange(1, len(self.entry)) * (np.bincount(entries, minlength=1)[entries] == 1)
        return _first_entered(stacks, by_frame[stacks.flat], np.bincount(self.parent, minlength=len(self.parent)) > 0)


def find_groups(stacks: StackTable, blocks: Floats, voter: Ints) -> Groups:
    weights = blocks.sum(axis=1)
    tree = PathTree.of(stacks, weights)
    is_shared, is_wrapper = _shared_code(tree, stacks, weights)
    is_entry = dispatched(tree, stacks, blocks, voter)
    # A dispatcher stays one on a new path, where there are not yet enough samples to show it.
    dispatchers = tree.frame[tree.parent[is_entry]]
    is_entry |= np.isin(tree.frame[tree.parent], dispatchers[(dispatchers != NO_CALLER) & ~is_shared[dispatchers]])
    for node in np.flatnonzero(is_wrapper).tolist():
        is_entry |= is_entry[node] & (tree.parent == node)

    parent, entry = [0], [NO_CALLER]
    opens, by_frame = np.zeros(len(tree.parent) + 1, int), np.zeros(len(stacks.frames), int)  # a group, or 0
    for node in np.flatnonzero(is_entry).tolist():
        frame, above = int(tree.frame[node]), node
        if not by_frame[frame]:
            while above and not (opens[above] or by_frame[tree.frame[above]]):
                above = tree.parent[above]
            parent.append(int(opens[above] or by_frame[tree.frame[above]]) if above else 0)
            entry.append(frame)
            by_frame[frame] = 0 if is_shared[frame] else len(entry) - 1
        opens[node] = by_frame[frame] or len(entry) - 1
    entry_calls = zip(tree.frame[tree.parent[is_entry]].tolist(), tree.frame[is_entry].tolist(), strict=True)

    group_at = np.where(opens[tree.node_at] > 0, opens[tree.node_at], by_frame[stacks.flat])
    is_router = np.bincount(parent, minlength=len(parent)) > 0
    is_router |= _leads_on(stacks, group_at, weights, len(parent))
    group = _first_entered(stacks, group_at, is_router)

    kept = is_router | (_voters_in(group, voter, weights, len(parent)) >= _LEAST_VOTERS)
    renumbered = np.cumsum(kept) - 1
    renumbered[~kept] = renumbered[np.array(parent)[~kept]]
    return Groups(renumbered[group], renumbered[parent][kept], np.array(entry)[kept], frozenset(entry_calls))


def _first_entered(stacks: StackTable, group_at: Ints, is_router: Mask) -> Ints:
    """The first entry point proper counts, so that one handler calling another's code does not change its group."""
    first = stacks.shallowest(~is_router[group_at])
    at = np.where(first >= 0, first, stacks.deepest(group_at > 0))
    return np.where(at >= 0, group_at[at], 0)


def _leads_on(stacks: StackTable, group_at: Ints, weights: Floats, groups: int) -> Mask:
    """For each group, whether most of its samples go on to another's entry point."""
    rows = stacks.stack_at
    is_last = np.arange(len(rows)) == stacks.deepest(group_at > 0)[rows]
    return 2 * np.bincount(group_at, weights[rows] * is_last, groups) < np.bincount(group_at, weights[rows], groups)


def _shared_code(tree: PathTree, stacks: StackTable, weights: Floats) -> tuple[Mask, Mask]:
    """The frames with several callers; and the nodes of those that call other code elsewhere, as a decorator does."""
    callees, callers, call_at = stacks.calls(np.arange(len(stacks.flat)))
    weight, size = np.bincount(call_at, weights[stacks.stack_at]), len(stacks.frames)
    is_shared = np.bincount(callees, weight > _MINOR * np.bincount(callees, weight)[callees], size) > 1
    call_of = np.zeros(len(tree.parent) + 1, int)
    call_of[tree.node_at] = call_at
    here = np.bincount(tree.parent[1:], weight[call_of[1:-1]], len(tree.parent))
    anywhere = np.bincount(callers + 1, weight, size + 1)[tree.frame + 1]
    return is_shared, is_shared[tree.frame] & (here > 0) & (here < (1 - _MINOR) * anywhere)


def _voters_in(group: Ints, voter: Ints, weights: Floats, groups: int) -> Floats:
    """With too few functions under an entry point, its traffic cannot be told from their cost."""
    shares = sparse.csr_array((weights, (group, voter))).tocoo()
    return np.bincount(shares.row, shares.data > _NEGLIGIBLE * np.bincount(shares.row, shares.data)[shares.row], groups)
