"""What a scan learns of a service before it looks at any series: its traffic, and what each series runs under."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.calls import Catalogue, call_keys
from perfsift.detect.tree.traffic import Traffic
from perfsift.model import Floats, Hashes, Ints


@dataclass(frozen=True, eq=False)
class Survey:
    traffic: Traffic  # for every stack of the catalogue
    voters: Ints  # the stacks that it was fitted to
    keys: Hashes  # of the calls, in ascending order
    inclusive: sparse.csr_array  # the samples of each call in each group; the last row is empty
    own: sparse.csr_array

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
        return cls(traffic, voters, keys, inclusive, own)

    def rows(self, keys: Hashes) -> Ints:
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys[np.minimum(found, len(self.keys) - 1)] == keys, found, len(self.keys))
