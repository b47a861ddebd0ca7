"""Sorts stacks into traffic groups, by the entry point that each runs under. Groups may nest.

An entry point is known by its function and not by its path, so it stays itself when a middleware is put above it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from perfsift.core.calls import NO_CALLER, StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.dispatchers import PathTree, called_by_dispatcher
from perfsift.detect.tuning import TUNING


@dataclass(frozen=True, eq=False)
class Groups:
    """A tree of traffic groups, one for each entry point. Group 0 is the whole service; parents precede children."""

    of_stack: Ints  # each stack's group
    parent: Ints  # each group's enclosing group
    entry: Ints  # each group's frame
    entry_calls: frozenset[tuple[int, int]]  # the calls, as caller and callee, that lead into an entry point

    def within(self, group: int) -> Mask:
        """Return the stack set of a group and of all groups nested in it."""
        inside = np.arange(len(self.parent)) == group
        for other in range(group + 1, len(self.parent)):
            inside[other] = inside[self.parent[other]]
        return np.take(inside, self.of_stack)

    def place(self, stacks: StackTable) -> Ints:
        """Return the group of each stack of another table, whose frames are numbered as those that were grouped.

        A frame that is the entry point of several groups, on different paths, is ambiguous and is ignored.
        """
        entries = self.entry[1:]
        by_frame = np.zeros(len(stacks.frames), np.int32)
        by_frame[entries] = np.arange(1, len(self.entry)) * (np.bincount(entries, minlength=1)[entries] == 1)
        return _first_entered(stacks, by_frame[stacks.flat], np.bincount(self.parent, minlength=len(self.parent)) > 0)


def find_groups(stacks: StackTable, blocks: Floats, function_of: Ints) -> Groups:
    """Find the entry points, and return the traffic group of every stack.

    `blocks` is stacks by blocks of time, and `function_of` is the function that each stack's cost belongs to. An entry
    point has one group wherever it is called from, unless it is shared code such as a decorator, which has one for each
    call path.
    """
    weights = blocks.sum(axis=1)
    tree = PathTree.of(stacks, weights)
    is_shared, is_wrapper = _shared_code(tree, stacks, weights)
    is_entry = called_by_dispatcher(tree, stacks, blocks, function_of)
    # A dispatcher stays one on a new path, where there are not yet enough samples to show it.
    dispatchers = tree.frame[tree.parent[is_entry]]
    is_entry |= np.isin(tree.frame[tree.parent], dispatchers[(dispatchers != NO_CALLER) & ~is_shared[dispatchers]])
    # A decorator that is dispatched to passes that role on to what it wraps.
    for node in np.flatnonzero(is_wrapper).tolist():
        is_entry |= is_entry[node] & (tree.parent == node)

    parent, entry = [0], [NO_CALLER]
    opens, by_frame = np.zeros(len(tree.parent) + 1, int), np.zeros(len(stacks.frames), int)  # the group entered, or 0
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
    is_router |= _mostly_dispatches(stacks, group_at, weights, len(parent))
    group = _first_entered(stacks, group_at, is_router)

    # A group with too few functions joins its parent.
    kept = is_router | (_count_functions(group, function_of, weights, len(parent)) >= TUNING.entries.least_functions)
    renumbered = np.cumsum(kept) - 1
    renumbered[~kept] = renumbered[np.array(parent)[~kept]]
    return Groups(renumbered[group], renumbered[parent][kept], np.array(entry)[kept], frozenset(entry_calls))


def _first_entered(stacks: StackTable, group_at: Ints, is_router: Mask) -> Ints:
    """Return each stack's group: the outermost on it that is not a router, or else the innermost router, or 0.

    `group_at` is the group entered at each position of the stacks. Taking the outermost means that a handler which
    calls another handler's code keeps those samples.
    """
    first = stacks.shallowest(~is_router[group_at])
    at = np.where(first >= 0, first, stacks.deepest(group_at > 0))
    return np.where(at >= 0, group_at[at], 0)


def _mostly_dispatches(stacks: StackTable, group_at: Ints, weights: Floats, groups: int) -> Mask:
    """Return for each group whether most of its samples go on into another entry point, which makes it a router."""
    rows = stacks.stack_at
    is_last = np.arange(len(rows)) == stacks.deepest(group_at > 0)[rows]
    return 2 * np.bincount(group_at, weights[rows] * is_last, groups) < np.bincount(group_at, weights[rows], groups)


def _shared_code(tree: PathTree, stacks: StackTable, weights: Floats) -> tuple[Mask, Mask]:
    """Return a mask of the frames that have several callers, and a mask of the tree's nodes that are wrappers.

    A wrapper is a shared function that calls different code on different paths, as a decorator does.
    """
    callees, callers, call_at = stacks.calls(np.arange(len(stacks.flat)))
    weight, size = np.bincount(call_at, weights[stacks.stack_at]), len(stacks.frames)
    is_shared = (
        np.bincount(callees, weight > TUNING.entries.minor_caller * np.bincount(callees, weight)[callees], size) > 1
    )
    call_of = np.zeros(len(tree.parent) + 1, int)
    call_of[tree.node_at] = call_at
    here = np.bincount(tree.parent[1:], weight[call_of[1:-1]], len(tree.parent))
    anywhere = np.bincount(callers + 1, weight, size + 1)[tree.frame + 1]
    return is_shared, is_shared[tree.frame] & (here > 0) & (here < (1 - TUNING.entries.minor_caller) * anywhere)


def _count_functions(group: Ints, function_of: Ints, weights: Floats, groups: int) -> Floats:
    """Return for each group how many functions have more than a negligible part of its samples."""
    shares = sparse.csr_array((weights, (group, function_of))).tocoo()
    return np.bincount(
        shares.row, shares.data > TUNING.entries.negligible * np.bincount(shares.row, shares.data)[shares.row], groups
    )
