"""Finds the functions that were renamed between two sides of a large service, in its call graph.

A pool has the frames of one of its stacks, so it could not show that a name ended. Both get one name before pooling.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from perfsift.core.frames import call_name, label_of
from perfsift.core.model import Floats, Hashes
from perfsift.detect.calltree.call_totals import CallTotals

_LEAST_MISSED = 8  # samples that a function must be expected to have on a side, for having none to mean absence
_LEAST_LIKENESS = 0.8
_MOST_FACTOR = 2  # between their costs, beyond the noise
_SIZE_WEIGHT = 0.1  # among equally alike ones, the nearest in cost is taken


class Renamed(NamedTuple):
    old: str
    new: str
    share: float  # of the first side, with what it calls


def find_renamed(calls: CallTotals, names: Mapping[int, str]) -> list[Renamed]:
    """Return pairs of a function that ended and one that began, with like callers, callees and cost.

    `calls` has a column for each side, and `names` has the frame of each id.
    """
    (ids, callee_of), totals = calls.functions, calls.own.sum(axis=0)
    samples = np.array([np.bincount(callee_of, side) for side in calls.inclusive.toarray().T])
    shares = samples / totals[:, None]
    is_missed = (samples[::-1] == 0) & (shares * totals.min() >= _LEAST_MISSED)
    ended, began = (np.flatnonzero(side) for side in is_missed)
    if not len(ended) or not len(began):
        return []
    contexts = _contexts(calls, ids[np.append(ended, began)], names)
    likeness = (contexts[: len(ended)] @ contexts[len(ended) :].T).tocoo()
    olds, news = ended[likeness.row], began[likeness.col]
    gap, noise = np.abs(np.log(shares[1, news] / shares[0, olds])), np.sqrt(1 / samples[0, olds] + 1 / samples[1, news])
    fitting = np.flatnonzero((likeness.data >= _LEAST_LIKENESS) & (gap <= np.log(_MOST_FACTOR) + noise))
    found, taken = [], set[str]()
    for pair in fitting[np.argsort((_SIZE_WEIGHT * gap - likeness.data)[fitting], kind="stable")].tolist():
        old, new = names[int(ids[olds[pair]])], names[int(ids[news[pair]])]
        if taken.isdisjoint((old, new)) and not (label_of(old) or label_of(new)):
            found.append(Renamed(old, new, float(shares[0, olds[pair]])))
            taken |= {old, new}
    return found


def _contexts(calls: CallTotals, ids: Hashes, names: Mapping[int, str]) -> sparse.csr_array:
    """Return a unit vector for each of these functions, with the samples of each of its callers and callees.

    Those that are among these functions go by their last names, which stay when a whole class or file is renamed.
    """
    row_of, column_of = {id: row for row, id in enumerate(ids.tolist())}, dict[tuple[str, str | int], int]()
    rows, columns, samples = list[int](), list[int](), list[float]()
    for role, near, far in (("caller", calls.callees, calls.callers), ("callee", calls.callers, calls.callees)):
        for call in np.flatnonzero(np.isin(near, ids)).tolist():
            other = int(far[call])
            neighbour = call_name(names[other]) if other in row_of else other
            rows.append(row_of[int(near[call])])
            columns.append(column_of.setdefault((role, neighbour), len(column_of)))
            samples.append(calls.totals[call])
    contexts = sparse.csr_array((samples, (rows, columns)), shape=(len(ids), len(column_of)))
    lengths: Floats = np.sqrt(contexts.power(2).sum(axis=1))
    return sparse.diags_array(1 / lengths, format="csr") @ contexts
