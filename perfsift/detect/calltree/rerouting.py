"""Undoes changes of call path: a renamed caller, a new wrapper or middleware, or an inlined call.

Such a change makes every stack below it new, which would hide any real change there. But work is conserved: where one
call to a function rose as another fell, the same work only takes another path. So the frames in which the two paths
differ are left out of both, and what remains is the net change.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTable, ranges
from perfsift.core.frames import is_anonymous
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.calltree.lifetimes import Lifetimes
from perfsift.detect.calltree.traffic import Traffic, indicator
from perfsift.detect.series.windows import Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import rise_score

_MOST_CALLEES = 300  # the heaviest of the functions that gained or lost a caller
_MOST_TIMES = 4  # at which one function did


def without_positions(stacks: StackTable, dropped: Mask) -> StackTable:
    """Return the same stacks, row for row, without these positions. Each must keep one."""
    return StackTable(stacks.frames, stacks.flat[~dropped], np.append(0, np.cumsum(~dropped))[stacks.offsets])


def canonical_stacks(stacks: StackTable, counts: sparse.csr_array, traffic: Traffic, windows: Windows) -> StackTable:
    """Return the same stacks, row for row, without lambdas and the frames that came or went above work that went on.

    Leaves always stay.
    """
    dropped = np.fromiter(map(is_anonymous, stacks.frames), bool)[stacks.flat]
    dropped[stacks.offsets[1:] - 1] = False
    stacks = without_positions(stacks, dropped)
    dropped = np.zeros(len(stacks.flat), bool)
    totals = counts.sum(axis=1)
    for paths in _exchanges(stacks, counts, traffic, windows):
        above = [ranges(stacks.offsets[stacks.stack_at[at]], at) for at in paths]
        shares = [
            np.bincount(stacks.flat[callers], totals[stacks.stack_at[callers]], len(stacks.frames))
            / totals[stacks.stack_at[at]].sum()
            for at, callers in zip(paths, above, strict=True)
        ]
        for at, own, other in zip(paths, shares, shares[::-1], strict=True):
            while len(at):  # up to the caller at which the two paths part
                at = at[at > stacks.offsets[stacks.stack_at[at]]] - 1
                at = at[other[stacks.flat[at]] < TUNING.releases.on_both_paths * own[stacks.flat[at]]]
                dropped[at] = True
    return without_positions(stacks, dropped)


def _exchanges(
    stacks: StackTable, counts: sparse.csr_array, traffic: Traffic, windows: Windows
) -> Iterator[tuple[Ints, Ints]]:
    """Yield the positions of the calls to one function that rose, and of those that fell, as a call came or went."""
    callees, _, call_at = stacks.calls(np.arange(len(stacks.flat)))
    lives = Lifetimes.of(counts, stacks.stack_at, call_at, len(callees), windows)
    changed = np.bincount(callees, lives.samples * (lives.is_new | lives.is_gone)) * (np.bincount(callees) > 1)
    chosen = np.argsort(-changed, kind="stable")[: min(np.count_nonzero(changed), _MOST_CALLEES)]
    at = np.flatnonzero(np.isin(stacks.flat, chosen))
    at = at[np.argsort(call_at[at], kind="stable")]
    members = sparse.csr_array((np.ones(len(at)), (call_at[at], stacks.stack_at[at])), (len(callees), len(stacks)))
    members.data[:] = 1  # recursion put some stacks in twice
    by_group = members @ indicator(traffic.groups.of_stack, len(traffic.direct), counts.sum(axis=1)).T
    series, starts = members @ counts, np.searchsorted(call_at[at], np.arange(len(callees) + 1))
    for callee in chosen.tolist():
        calls = np.arange(*np.searchsorted(callees, [callee, callee + 1]))
        times = np.append(lives.first[calls], lives.last[calls] + 1)
        weights = np.append(lives.is_new[calls], lives.is_gone[calls]) * np.tile(lives.samples[calls], 2)
        heaviest = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_TIMES)]
        sums, exposure = running(series[calls].toarray()), running(traffic.exposure(by_group[calls].toarray()))
        for time in np.unique(times[heaviest]).tolist():
            edges = [max(time - 2 * windows.recent, 0), time, min(time + 2 * windows.recent, windows.end)]
            if sides := _rose_and_fell(np.diff(sums[:, edges]).T, np.diff(exposure[:, edges]).T):
                rose, fell = (at[ranges(starts[calls[side]], starts[calls[side] + 1])] for side in sides)
                yield rose, fell


def _rose_and_fell(sums: Floats, exposure: Floats) -> tuple[Mask, Mask] | None:
    """Return which calls rose and which fell, if the two are of a size. Both arrays are before and after, by calls."""
    (before, after), scores = ratio(sums, exposure), rise_score(sums[0], exposure[0], sums[1], exposure[1])
    rose = (after > TUNING.releases.path_factor * before) & (scores > TUNING.releases.path_score)
    fell = (before > TUNING.releases.path_factor * after) & (scores < -TUNING.releases.path_score)
    least, most = sorted([(after - before)[rose].sum(), (before - after)[fell].sum()])
    return (rose, fell) if least > TUNING.releases.path_balance * most else None
