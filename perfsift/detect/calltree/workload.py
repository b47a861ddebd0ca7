"""A service's workload: what a scan works out once, before it screens any series."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.calls import StackTotals, call_keys
from perfsift.core.model import Floats, Hashes, Ints, Mask
from perfsift.detect.calltree.traffic import Traffic


@dataclass(frozen=True, eq=False)
class Workload:
    """The traffic of each entry point, and how each call's samples divide among the traffic groups.

    From the two, a worker gets the exposure of any series without reading the stacks.
    """

    traffic: Traffic  # for every stack of the span
    keys: Hashes  # of the calls, in ascending order
    inclusive: sparse.csr_array  # the samples of each call in each group; the last row is empty
    own: sparse.csr_array  # the same, where the callee is the leaf
    series: int  # how many the service has
    watched: Hashes | None = None  # of a large service, the subroutines that are heavy enough to be reported
    watched_part: float = 1.0  # their part of all subroutines
    blind: float = 0.0  # the share of samples whose stacks are cut off or unnamed, in the window that has most

    @classmethod
    def of(cls, stack_totals: StackTotals, totals: Floats, traffic: Traffic) -> Self:
        """Build it from the service's stacks, the `totals` of their samples in the windows, and the fitted traffic."""
        stacks, groups = stack_totals.stacks, len(traffic.direct)
        positions, ids = stacks.outermost, np.append(np.uint64(0), stack_totals.frame_ids)  # NO_CALLER takes the first
        callees, stack = stacks.flat[positions], stacks.stack_at[positions]
        places = (stacks.caller_at[positions] + 1).astype(np.int64) * groups + traffic.groups.of_stack[stack]
        # A sparse matrix sums the samples by callee, caller, group and "is the leaf" in linear time, without a sort.
        columns = 2 * places + (callees == stacks.leaf[stack])
        sums = sparse.csr_array((totals[stack], (callees, columns)), shape=(len(ids), 2 * len(ids) * groups)).tocoo()
        (callers, group), is_own = np.divmod(sums.col // 2, groups), sums.col % 2 == 1
        keys, call_of = np.unique(call_keys(ids[sums.row + 1], ids[callers]), return_inverse=True)
        inclusive, own = (
            sparse.csr_array((samples, (call_of, group)), shape=(len(keys) + 1, groups))
            for samples in (sums.data, sums.data * is_own)
        )
        sampled = sums.data > 0
        series = count_series(sums.row[sampled], callers[sampled], is_own[sampled])
        return cls(traffic, keys, inclusive, own, series)

    def rows(self, keys: Hashes) -> Ints:
        """Return the row of `inclusive` and `own` for each call key. An unknown call gets the last, empty row."""
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys[np.minimum(found, len(self.keys) - 1)] == keys, found, len(self.keys))


def count_series(callees: Ints, callers: Ints, is_own: Mask) -> int:
    """Return how many series a scan screens, given the sampled calls sorted by callee and caller (0 for none).

    A subroutine has one for its own time, one for its inclusive time if it calls anything, and one for each caller
    if it has several.
    """
    is_new_call = np.append(True, (np.diff(callees) != 0) | (np.diff(callers) != 0))
    calls = np.bincount(callees, is_new_call & (callers > 0))
    return len(np.unique(callees[is_own])) + len(np.unique(callees[~is_own])) + int(calls[calls > 1].sum())
