"""What a scan learns of a service before it looks at any series: its traffic, and what each series runs under."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.calls import Catalogue, call_keys
from perfsift.detect.traffic import Traffic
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
        stacks = catalogue.stacks
        positions, ids = stacks.outermost, np.append(catalogue.frame_ids, np.uint64(0))  # NO_CALLER takes the last
        callees, stack = stacks.flat[positions], stacks.stack_at[positions]
        keys, call_at = np.unique(call_keys(ids[callees], ids[stacks.caller_at[positions]]), return_inverse=True)
        group, shape = traffic.groups.of_stack[stack], (len(keys) + 1, len(traffic.direct))
        is_leaf = callees == stacks.leaf[stack]
        inclusive = sparse.csr_array((totals[stack], (call_at, group)), shape=shape)
        own = sparse.csr_array((totals[stack[is_leaf]], (call_at[is_leaf], group[is_leaf])), shape=shape)
        return cls(traffic, voters, keys, inclusive, own)

    def rows(self, keys: Hashes) -> Ints:
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys[np.minimum(found, len(self.keys) - 1)] == keys, found, len(self.keys))
