"""What a scan learns of a service before it looks at any series: its traffic, and what each series runs under."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from perfsift.core.calls import Catalogue, call_keys
from perfsift.core.model import Floats, Hashes, Ints
from perfsift.detect.calltree.traffic import Traffic


@dataclass(frozen=True, eq=False)
class Workload:
    traffic: Traffic  # for every stack of the catalogue
    voters: Ints  # the stacks that it was fitted to
    keys: Hashes  # of the calls, in ascending order
    inclusive: sparse.csr_array  # the samples of each call in each group; the last row is empty
    own: sparse.csr_array
    series: int
    watched: Hashes | None = None  # of a huge service, the subroutines that are heavy enough to be reported
    watched_part: float = 1.0
    blind: float = 0.0  # the share of samples whose stacks are cut off or unnamed, in the window that has most

    @classmethod
    def of(cls, catalogue: Catalogue, totals: Floats, traffic: Traffic, voters: Ints) -> Self:
        stacks, groups = catalogue.stacks, len(traffic.direct)
        positions, ids = stacks.outermost, np.append(np.uint64(0), catalogue.frame_ids)  # NO_CALLER takes the first
        callees, stack = stacks.flat[positions], stacks.stack_at[positions]
        places = (stacks.caller_at[positions] + 1).astype(np.int64) * groups + traffic.groups.of_stack[stack]
        # A sparse matrix adds up the samples of each call and group in linear time. Own ones are the imaginary part.
        samples = totals[stack] * np.where(callees == stacks.leaf[stack], 1 + 1j, 1)
        cells = sparse.csr_array((samples, (callees, places)), shape=(len(ids), len(ids) * groups)).tocoo()
        callers, group = np.divmod(cells.col, groups)
        keys, call_of = np.unique(call_keys(ids[cells.row + 1], ids[callers]), return_inverse=True)
        inclusive, own = (
            sparse.csr_array((part, (call_of, group)), shape=(len(keys) + 1, groups))
            for part in (cells.data.real, cells.data.imag)
        )
        sampled = cells.data.real > 0
        return cls(
            traffic, voters, keys, inclusive, own, _series(cells.row[sampled], callers[sampled], cells.data[sampled])
        )

    def rows(self, keys: Hashes) -> Ints:
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys[np.minimum(found, len(self.keys) - 1)] == keys, found, len(self.keys))


def _series(callees: Ints, callers: Ints, samples: NDArray[np.complex128]) -> int:
    """One for own code, one for all that a caller does, and one for each call to a subroutine with several callers."""
    own, inclusive = (np.bincount(callees, part) for part in (samples.imag, samples.real))
    is_new_call = np.append(True, (np.diff(callees) != 0) | (np.diff(callers) != 0))
    calls = np.bincount(callees, is_new_call & (callers > 0))
    return int(np.count_nonzero(own) + np.count_nonzero(inclusive > own) + calls[calls > 1].sum())
