"""Simulated benchmark histories with known steps, for the benchmarks of the detectors."""

import numpy as np
from scipy.signal import lfilter

NOISES = {  # each with a spread near 1
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(4, n),
    "skewed": lambda rng, n: rng.lognormal(0, 0.7, n),
    "stalls": lambda rng, n: rng.normal(size=n) + (rng.random(n) < 0.04) * rng.uniform(5, 40, n),
    "two modes": lambda rng, n: 0.4 * rng.normal(size=n) + 2 * (rng.random(n) < 0.4),
    "correlated": lambda rng, n: lfilter([0.8], [1, -0.6], rng.normal(size=n + 50))[50:],
    "coarse timer": lambda rng, n: np.round(0.7 * rng.normal(size=n)),
    "weekly": lambda rng, n: 0.7 * rng.normal(size=n) + np.sin(np.arange(n) * 2 * np.pi / 7),
}


def _stretches(rng, count, mean_length):
    """A mask that is true in about every other stretch of runs."""
    return np.cumsum(rng.random(count) < 1 / mean_length) % 2 == 1


PUBLIC_NOISES = {  # seen in the asv histories of SciPy and Qiskit
    "rare fast runs": lambda rng, n: rng.normal(size=n) - (rng.random(n) < 0.02) * rng.uniform(5, 30, n),
    "a second mode for a few builds": lambda rng, n: 0.5 * rng.normal(size=n) + 2 * _stretches(rng, n, 3),
    "restless stretches": lambda rng, n: rng.normal(size=n) * np.where(_stretches(rng, n, 100), 3, 1),
    "slow wandering": lambda rng, n: 0.9 * rng.normal(size=n) + lfilter([0.1], [1, -0.97], rng.normal(size=n)),
}


def histories(count, length, most_steps, least_steps=0, seed=0, noises=None):
    """Pairs of values and their steps, of 1.5 to 8 spreads and at least 30 runs apart. The noises take turns."""
    rng, noises = np.random.default_rng(seed), noises or list(NOISES.values())
    for number in range(count):
        values = 100 + noises[number % len(noises)](rng, length)
        slots = rng.choice(np.arange(30, length - 29, 40), rng.integers(least_steps, most_steps + 1), replace=False)
        steps = sorted((slots + rng.integers(-5, 6, len(slots))).tolist())
        for step in steps:
            values[step:] += rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(1.5), np.log(8)))
        yield values, steps
