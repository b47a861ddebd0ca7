"""Array arithmetic that many methods share."""

from typing import Any

import numpy as np

from perfsift.core.model import Floats


def ratio(top: Any, bottom: Any) -> Floats:
    """Return `top / bottom`, and 0 where `bottom` is not positive."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    quotient: Floats = np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)
    return quotient


def running(values: Floats) -> Floats:
    """Return cumulative sums along the last axis, from 0: `running(v)[..., i]` is the sum of the first i values."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, dtype=float, out=sums[..., 1:])
    return sums


def ranks(values: Floats) -> Floats:
    """Return the ranks within each row, from 1. Ties share their mean. `scipy.stats` is too slow to load for this."""
    order, places = np.argsort(values, axis=1), np.arange(1, values.shape[1] + 1)
    ordered = np.take_along_axis(values, order, axis=1)
    differs = np.ones((len(values), len(places) + 1), bool)  # from the value before, and at both ends
    differs[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(differs[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(differs[:, 1:], places, len(places))[:, ::-1], axis=1)[:, ::-1]
    ranked = np.empty(values.shape)
    np.put_along_axis(ranked, order, (first + last) / 2, axis=1)
    return ranked
