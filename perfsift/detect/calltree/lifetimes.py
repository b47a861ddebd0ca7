"""When each function or call was first and last sampled, and whether it can be said to have come or gone then."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.windows import Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """For each item, such as a function or a call: its samples, and the bins of its first and last."""

    samples: Floats
    first: Ints
    last: Ints
    is_new: Mask  # it is too common to have been missed before its first bin
    is_gone: Mask

    @classmethod
    def of(cls, counts: sparse.csr_array, rows: Ints, items: Ints, size: int, windows: Windows) -> Self:
        """Build it from the `counts` of stacks by bins. Stack `rows[i]` has the item `items[i]`, one of `size`."""
        totals = counts.sum(axis=1)
        rows, items = rows[totals[rows] > 0], items[totals[rows] > 0]
        # Each row of a CSR matrix lists its bins in order, so its ends are the stack's first and last.
        first, last = np.full(size, windows.end - 1), np.zeros(size, int)
        np.minimum.at(first, items, counts.indices[counts.indptr[rows]].astype(int))
        np.maximum.at(last, items, counts.indices[counts.indptr[rows + 1] - 1].astype(int))
        samples, so_far = np.bincount(items, totals[rows], size), running(windows.bins.totals)
        rate = ratio(samples, so_far[last + 1] - so_far[first]) * (samples >= TUNING.releases.least_missed / 2)
        missed = rate * so_far[first], rate * (so_far[-1] - so_far[last + 1])
        return cls(
            samples, first, last, missed[0] > TUNING.releases.least_missed, missed[1] > TUNING.releases.least_missed
        )
