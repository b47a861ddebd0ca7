"""The scales on which the Mozilla study's methods see a series."""

import numpy as np

from perfsift.core.model import Floats


def standardised(values: Floats) -> Floats:
    """With mean 0 and deviation 1, as the study's harness hands a series to each method. Constants become zeros."""
    if len(values) < 2 or values.min() == values.max():
        return np.zeros(len(values))
    scaled = values / np.abs(values).max()
    result: Floats = (scaled - scaled.mean()) / scaled.std(ddof=1)
    return result


def in_noise_units(values: Floats) -> Floats:
    """Divided by the noise between neighbours: its median size, or its mean square where most neighbours are equal."""
    scores = standardised(values)
    if not scores.any():
        return scores
    jumps = np.diff(scores)
    noise = 1.4826 * np.median(np.abs(jumps - np.median(jumps)))
    result: Floats = scores * np.sqrt(2) / (noise if noise > 1e-9 else np.sqrt(np.mean(jumps**2)))
    return result
