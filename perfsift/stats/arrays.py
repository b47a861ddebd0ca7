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
