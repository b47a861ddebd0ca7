"""Undoes changes of call path: a renamed caller, a new wrapper or middleware, or an inlined call.

Such a change makes every stack below it new, which would hide any real change there. So the frames in which the old and
the new path differ are left out of both.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.windows import Windows
from perfsift.stats.arrays import running

_LEAST_MISSED = 8  # samples that a call must be expected to have in some time, for having none to mean absence
_MOST_PAIRS = 3000
_ROLL_OUT = 4  # in extended windows: how long the two paths may run side by side
_NEVER = np.iinfo(np.int32).max


def canonical_stacks(stacks: StackTable, counts: sparse.csr_array, windows: Windows) -> StackTable:
    """Return the same stacks, row for row, without the frames that appeared or vanished above work that went on.

    A stack that ended is paired with one that began at about that time and differs only in such frames. A frame is
    dropped where most samples of the call that it makes are in those pairs. Leaves always stay.
    """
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
            for stack, other in ((old, new), (new, old)):
                path, other_path = (
                    stacks.flat[slice(*stacks.offsets[row : row + 2])].tolist() for row in (stack, other)
                )
                extra = Counter(path) - Counter(other_path)
                calls = call_at[stacks.offsets[stack] + 1 : stacks.offsets[stack + 1]]
                paired[calls[[frame in extra for frame in path[:-1]]]] += totals[stack]

    is_rerouted = changed & (paired > weight / 2)
    kept = ~np.append(is_rerouted[call_at][1:], False)  # a frame goes if the call that it makes came or went
    kept[stacks.offsets[1:] - 1] = True
    return StackTable(stacks.frames, stacks.flat[kept], np.append(0, np.cumsum(kept))[stacks.offsets])


def _lifetimes(
    counts: sparse.csr_array, rows: Ints, call_at: Ints, weight: Floats, windows: Windows
) -> tuple[Ints, Ints]:
    """Return the bin in which each call was first seen, and the bin in which it was last seen.

    A call that is so rare that it may have been missed earlier gets 0 as its first, and one that may have been missed
    later gets `_NEVER` as its last. `rows` and `call_at` give the stack and the call at each position.
    """
    # Each row of a CSR matrix lists its bins in order, so its ends are the stack's first and last.
    first, last = np.full(len(weight), _NEVER), np.zeros(len(weight), int)
    np.minimum.at(first, call_at, counts.indices[counts.indptr[:-1]].astype(int)[rows])
    np.maximum.at(last, call_at, counts.indices[counts.indptr[1:] - 1].astype(int)[rows])
    so_far = running(windows.bins.totals)
    rate = weight / (so_far[last + 1] - so_far[first])
    was_absent, is_absent = rate * so_far[first] > _LEAST_MISSED, rate * (so_far[-1] - so_far[last + 1]) > _LEAST_MISSED
    return np.where(was_absent, first, 0), np.where(is_absent, last, _NEVER)


def _likely_pairs(stacks: StackTable, may_differ: Mask, ended: Floats, began: Floats) -> list[tuple[int, int]]:
    """Return pairs of a stack that ended and one that began, equal but for the frames that `may_differ`.

    `ended` and `began` have the samples of such stacks, and 0 for others. Among equal stacks the heaviest is taken, and
    the heaviest pairs come first.
    """
    key = stacks.fingerprints(~may_differ[:-1])
    heaviest = []
    for weights in (ended, began):
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        heaviest.append(order[np.unique(key[order], return_index=True)[1]])
    _, old, new = np.intersect1d(key[heaviest[0]], key[heaviest[1]], return_indices=True)
    pairs = zip(heaviest[0][old].tolist(), heaviest[1][new].tolist(), strict=True)
    return sorted(pairs, key=lambda pair: -ended[pair[0]] - began[pair[1]])[:_MOST_PAIRS]
