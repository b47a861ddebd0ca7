"""The paper's kernels (Table II), over places from 0 to 1, for an amplitude of 1."""

from collections.abc import Callable

import numpy as np

from perfsift.core.model import Floats

Kernel = Callable[[Floats, Floats, float], Floats]  # two arrays that broadcast, and a length scale


def brownian(first: Floats, second: Floats, _length: float) -> Floats:
    return np.asarray(np.minimum(first, second))


def rbf(first: Floats, second: Floats, length: float) -> Floats:
    return np.asarray(np.exp(-(((first - second) / length) ** 2) / 2))


def rational_quadratic(first: Floats, second: Floats, length: float) -> Floats:
    """With alpha = 1/2. The paper's table misprints the signs; this is Rasmussen and Williams's form."""
    return np.asarray(1 / np.sqrt(1 + ((first - second) / length) ** 2))


def matern_32(first: Floats, second: Floats, length: float) -> Floats:
    distance = np.sqrt(3) * np.abs(first - second) / length
    return np.asarray((1 + distance) * np.exp(-distance))


def matern_52(first: Floats, second: Floats, length: float) -> Floats:
    distance = np.sqrt(5) * np.abs(first - second) / length
    return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance))


KERNELS: dict[str, Kernel] = {
    "brownian": brownian,
    "rbf": rbf,
    "rational-quadratic": rational_quadratic,
    "matern-3/2": matern_32,
    "matern-5/2": matern_52,
}
