"""Chooses the stacks whose counts a scan holds in memory: all of a usual service's, and a subset of a huge one's.

Only the traffic estimate and the attribution use the subset. Screening reads the stored series, which are exact.
"""

from collections.abc import Iterable

import numpy as np

from perfsift.core.calls import NO_CALLER, StackTotals
from perfsift.core.model import Floats, Ints, Mask

# Both limits are on the nonzero counts in the sparse matrix of stacks by bins.
MOST_COUNTS = 24_000_000  # up to here, no stack is left out
_SUBSET_COUNTS = 8_000_000
_TRUNK_SHARE = 0.001  # of all samples: a lighter frame is not taken for an entry point


def for_traffic(stack_totals: StackTotals, bins: int) -> Ints:
    """Return the rows of the stacks to fit the traffic to.

    That is all of them if they fit in memory, or else the heaviest under each frame that could be an entry point.
    """
    if _expected_nonzeros(stack_totals, bins).sum() <= MOST_COUNTS:
        return np.arange(len(stack_totals.stacks))
    inclusive = _inclusive(stack_totals)
    return _largest_parts(stack_totals, bins, inclusive * (inclusive >= _TRUNK_SHARE * stack_totals.totals.sum()))


def for_tracing(stack_totals: StackTotals, bins: int, frames: Iterable[str], fitted_rows: Ints) -> Ints:
    """Return the rows of the stacks that are needed to attribute rises in `frames`.

    That is all of them if they fit in memory. Otherwise it is the `fitted_rows` of the traffic, and the heaviest stacks
    of these frames and of their callers, which cost may have moved from.
    """
    if _expected_nonzeros(stack_totals, bins).sum() <= MOST_COUNTS:
        return np.arange(len(stack_totals.stacks))
    stacks, inclusive = stack_totals.stacks, _inclusive(stack_totals)
    named = np.zeros(len(stacks.frames), bool)
    named[[stacks.number[frame] for frame in frames if frame in stacks.number]] = True
    at = np.flatnonzero(named[stacks.flat])
    wanted = named.copy()
    wanted[np.setdiff1d(stacks.caller_at[at], NO_CALLER)] = True
    # Whatever the limit, each frame has a stack, and so has each call to it and its own code.
    at = at[np.argsort(-stack_totals.totals[stacks.stack_at[at]], kind="stable")]
    kinds = 2 * stacks.calls(at)[2] + (at + 1 == stacks.offsets[stacks.stack_at[at] + 1])
    heaviest = stacks.stack_at[at[np.unique(kinds, return_index=True)[1]]]
    return np.unique(np.concatenate([fitted_rows, heaviest, _largest_parts(stack_totals, bins, inclusive * wanted)]))


def heavy_enough(stack_totals: StackTotals, recent: Floats, exposure: Floats, least: float) -> Mask:
    """Return a mask of the frames whose share may have reached `least`. No other can have risen by that much.

    For each stack, `recent` is an upper bound on its samples since a rise, and `exposure` a lower bound on their
    denominator.
    """
    stacks, shares = stack_totals.stacks, np.minimum(recent / np.maximum(exposure, 1e-9), 1)
    heavy: Mask = np.bincount(stacks.flat, shares[stacks.stack_at], len(stacks.frames)) >= least
    return heavy


def _largest_parts(stack_totals: StackTotals, bins: int, wanted: Floats) -> Ints:
    """Return the rows of as many stacks as fit in memory, taken greedily by the part of a wanted frame that each is.

    `wanted` has the inclusive samples of the wanted frames, and 0 for the others.
    """
    stacks = stack_totals.stacks
    narrowest = np.minimum.reduceat(np.where(wanted > 0, wanted, np.inf)[stacks.flat], stacks.offsets[:-1])
    part = stack_totals.totals / narrowest
    order = np.argsort(-part, kind="stable")[: np.count_nonzero(part)]
    return np.sort(order[np.cumsum(_expected_nonzeros(stack_totals, bins)[order]) <= _SUBSET_COUNTS])


def _inclusive(stack_totals: StackTotals) -> Floats:
    """Return for each frame the samples of the stacks that contain it. Recursion counts them again."""
    stacks = stack_totals.stacks
    return np.bincount(stacks.flat, np.repeat(stack_totals.totals, np.diff(stacks.offsets)), len(stacks.frames))


def _expected_nonzeros(stack_totals: StackTotals, bins: int) -> Floats:
    """Return in how many of the bins each stack is expected to have samples, if they arrive as a Poisson process."""
    nonzeros: Floats = -bins * np.expm1(-stack_totals.totals / bins)
    return nonzeros
