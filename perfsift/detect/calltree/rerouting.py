"""Finds the work that only changed its path: under a renamed caller, a new wrapper or middleware, or an inlined call.

Such a change makes every stack below it new, which would hide any real change there. So the frames in which the old
and the new path differ are left out of both.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.windows import Windows
from perfsift.stats.arrays import running

_LEAST_MISSED = 8  # samples that a call would have had, in the time that it had none
_MOST_PAIRS = 3000
_ROLL_OUT = 4  # in extended windows: how long the two paths may run side by side
_NEVER = np.iinfo(np.int32).max


def without_detours(stacks: StackTable, counts: sparse.csr_array, windows: Windows) -> StackTable:
    """The same stacks in the same order, less the frames that came or went above work that stayed."""
    totals, rows = counts.sum(axis=1), stacks.stack_at
    callees, callers, call_at = stacks.calls(np.arange(len(stacks.flat)))
    weight = np.bincount(call_at, totals[rows])
    born, died = _lifetimes(counts, rows, call_at, weight, windows)
    changed = (born > 0) | (died < _NEVER)
    stack_born = np.maximum.reduceat(born[call_at], stacks.offsets[:-1])
    stack_died = np.minimum.reduceat(died[call_at], stacks.offsets[:-1])

    may_differ = np.zeros(len(stacks.frames) + 1, bool)
    may_differ[callers[changed]] = True
    paired = np.zeros(len(callees))
    for old, new in _likely_pairs(stacks, may_differ, totals * (stack_died < _NEVER), totals * (stack_born > 0)):
        if old != new and -windows.lasting <= stack_died[old] - stack_born[new] <= _ROLL_OUT * windows.lasting:
            for one, other in ((old, new), (new, old)):
                path, their_path = (stacks.flat[slice(*stacks.offsets[row : row + 2])].tolist() for row in (one, other))
                extra = Counter(path) - Counter(their_path)
                calls = call_at[stacks.offsets[one] + 1 : stacks.offsets[one + 1]]
                paired[calls[[frame in extra for frame in path[:-1]]]] += totals[one]

    detour = changed & (paired > weight / 2)
    kept = ~np.append(detour[call_at][1:], False)  # a frame goes if the call that it makes is a detour
    kept[stacks.offsets[1:] - 1] = True
    return StackTable(stacks.frames, stacks.flat[kept], np.append(0, np.cumsum(kept))[stacks.offsets])


def _lifetimes(
    counts: sparse.csr_array, rows: Ints, call_at: Ints, weight: Floats, windows: Windows
) -> tuple[Ints, Ints]:
    """Each call's first bin, or 0 if it may always have been made; and its last, or never."""
    first, last = np.full(len(weight), _NEVER), np.zeros(len(weight), int)
    np.minimum.at(first, call_at, counts.indices[counts.indptr[:-1]].astype(int)[rows])
    np.maximum.at(last, call_at, counts.indices[counts.indptr[1:] - 1].astype(int)[rows])
    so_far = running(windows.bins.totals)
    rate = weight / (so_far[last + 1] - so_far[first])
    was_absent, is_absent = rate * so_far[first] > _LEAST_MISSED, rate * (so_far[-1] - so_far[last + 1]) > _LEAST_MISSED
    return np.where(was_absent, first, 0), np.where(is_absent, last, _NEVER)


def _likely_pairs(stacks: StackTable, may_differ: Mask, ended: Floats, began: Floats) -> list[tuple[int, int]]:
    """The heaviest stack that ended and the heaviest that began, of those that agree in all other frames."""
    key = stacks.fingerprints(~may_differ[:-1])
    heaviest = []
    for weights in (ended, began):
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        heaviest.append(order[np.unique(key[order], return_index=True)[1]])
    _, old, new = np.intersect1d(key[heaviest[0]], key[heaviest[1]], return_indices=True)
    pairs = zip(heaviest[0][old].tolist(), heaviest[1][new].tolist(), strict=True)
    return sorted(pairs, key=lambda pair: -ended[pair[0]] - began[pair[1]])[:_MOST_PAIRS]
