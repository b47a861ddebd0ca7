"""Chooses the stacks whose counts a scan holds in memory: all of a usual service's, and some of a huge one's.

Only the traffic, and the tracing of what stood out, rest on the chosen stacks. The screen reads the series themselves.
"""

from collections.abc import Iterable

import numpy as np

from perfsift.core.calls import NO_CALLER, Catalogue
from perfsift.core.model import Floats, Ints, Mask

ALL_CELLS = 24_000_000  # stacks times the bins in which they have samples: up to here, none is left out
_CHOSEN_CELLS = 8_000_000
_TRUNK_SHARE = 0.001


def for_traffic(catalogue: Catalogue, bins: int) -> Ints:
    """The heaviest stacks under each frame that is heavy enough to be an entry point."""
    if _cells(catalogue, bins).sum() <= ALL_CELLS:
        return np.arange(len(catalogue.stacks))
    inclusive = _inclusive(catalogue)
    return _most_telling(catalogue, bins, inclusive * (inclusive >= _TRUNK_SHARE * catalogue.totals.sum()))


def for_tracing(catalogue: Catalogue, bins: int, frames: Iterable[str], voters: Ints) -> Ints:
    """Besides `voters`, the stacks that make up these frames, and their callers, which cost may have come from."""
    if _cells(catalogue, bins).sum() <= ALL_CELLS:
        return np.arange(len(catalogue.stacks))
    stacks, inclusive = catalogue.stacks, _inclusive(catalogue)
    named = np.zeros(len(stacks.frames), bool)
    named[[stacks.number[frame] for frame in frames if frame in stacks.number]] = True
    at = np.flatnonzero(named[stacks.flat])
    wanted = named.copy()
    wanted[np.setdiff1d(stacks.caller_at[at], NO_CALLER)] = True
    # Whatever the limit, each frame has a stack, and so has each call to it and its own code.
    at = at[np.argsort(-catalogue.totals[stacks.stack_at[at]], kind="stable")]
    kinds = 2 * stacks.calls(at)[2] + (at + 1 == stacks.offsets[stacks.stack_at[at] + 1])
    heaviest = stacks.stack_at[at[np.unique(kinds, return_index=True)[1]]]
    return np.unique(np.concatenate([voters, heaviest, _most_telling(catalogue, bins, inclusive * wanted)]))


def heavy_enough(catalogue: Catalogue, recent: Floats, exposure: Floats, least: float) -> Mask:
    """The frames that may stand at a share of `least`. Nothing else can have risen by that much.

    For each stack, `recent` bounds its samples since a rise, and `exposure` is the least that they are a share of.
    """
    stacks, shares = catalogue.stacks, np.minimum(recent / np.maximum(exposure, 1e-9), 1)
    heavy: Mask = np.bincount(stacks.flat, shares[stacks.stack_at], len(stacks.frames)) >= least
    return heavy


def _most_telling(catalogue: Catalogue, bins: int, wanted: Floats) -> Ints:
    """The stacks that are the largest part of any wanted frame. `wanted` has those frames' samples, and else 0."""
    stacks = catalogue.stacks
    narrowest = np.minimum.reduceat(np.where(wanted > 0, wanted, np.inf)[stacks.flat], stacks.offsets[:-1])
    part = catalogue.totals / narrowest
    order = np.argsort(-part, kind="stable")[: np.count_nonzero(part)]
    return np.sort(order[np.cumsum(_cells(catalogue, bins)[order]) <= _CHOSEN_CELLS])


def _inclusive(catalogue: Catalogue) -> Floats:
    stacks = catalogue.stacks
    return np.bincount(stacks.flat, np.repeat(catalogue.totals, np.diff(stacks.offsets)), len(stacks.frames))


def _cells(catalogue: Catalogue, bins: int) -> Floats:
    cells: Floats = -bins * np.expm1(-catalogue.totals / bins)
    return cells
