"""The scales on which the Mozilla study's methods see a series."""

import numpy as np

from perfsift.core.model import Floats


def standardised(values: Floats) -> Floats:
    """Return z-scores, as the study's harness hands a series to each method. A constant series becomes zeros."""
    if len(values) < 2 or values.min() == values.max():
        return np.zeros(len(values))
    scaled = values / np.abs(values).max()
    result: Floats = (scaled - scaled.mean()) / scaled.std(ddof=1)
    return result


def in_noise_units(values: Floats) -> Floats:
    """Return the values in units of their noise: the MAD of first differences, or their RMS where the MAD is 0."""
    scores = standardised(values)
    if not scores.any():
        return scores
    jumps = np.diff(scores)
    noise = 1.4826 * np.median(np.abs(jumps - np.median(jumps)))
    result: Floats = scores * np.sqrt(2) / (noise if noise > 1e-9 else np.sqrt(np.mean(jumps**2)))
    return result
