"""Streams of measurements with known changes in level, spread and shape, under many kinds of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from perfsift.core.model import Floats, Ints

_CHANGES_PER_STREAM = 5
_SHAPES: list[tuple[float, Callable[[Generator, int], Floats]]] = [  # a weight, and noise with a spread near 1
    (10, lambda rng, count: rng.normal(size=count)),
    (1.5, lambda rng, count: 0.85 * rng.standard_t(3, count)),
    (1, lambda rng, count: 0.8 * rng.laplace(size=count)),
    (0.5, lambda rng, count: rng.uniform(-1.7, 1.7, count)),
    (1.5, lambda rng, count: 1.8 * (rng.lognormal(0, 0.5, count) - 1)),
    (1, lambda rng, count: rng.exponential(size=count) - 0.7),
    (0.5, lambda rng, count: rng.gumbel(size=count) * 0.85),
]


@dataclass(frozen=True)
class _Level:
    """A second mode lies `gap` above the first, and a third as far again."""

    mean: float = 0.0
    spread: float = 1.0
    gap: float = 0.0
    upper_share: float = 0.0


def labelled_streams(changes: int, seed: int) -> list[tuple[Floats, Ints]]:
    """Streams with about that many changes in all, each with the first index of every new level."""
    rng = np.random.default_rng(seed)
    return [_stream(rng) for _ in range(-(-changes // _CHANGES_PER_STREAM))]


def _stream(rng: Generator) -> tuple[Floats, Ints]:
    lengths = (15 + rng.gamma(2, 80, _CHANGES_PER_STREAM + 1)).astype(int)
    levels = [_Level(gap=_between(rng, 2.5, 20), upper_share=rng.uniform(0.1, 0.9)) if rng.random() < 0.3 else _Level()]
    for _ in lengths[1:]:
        levels.append(_changed(levels[-1], rng))
    table = np.array([(level.mean, level.spread, level.gap, level.upper_share) for level in levels])
    mean, spread, gap, upper_share = np.repeat(table, lengths, axis=0).T
    if rng.random() < 0.08:  # a roll-out takes a few points
        width = int(rng.integers(2, 8))
        mean = lfilter(np.ones(width) / width, 1, mean)
    modes = rng.binomial(2 if rng.random() < 0.15 else 1, upper_share)
    values = mean + spread * _noise(rng, len(mean)) + gap * modes
    if rng.random() < 0.1:  # a coarse timer, or a count
        tick = _between(rng, 0.4, 4)
        values = np.round(values / tick + rng.random()) * tick
    return values * rng.choice([-1, 1]), np.cumsum(lengths)[:-1]


def _changed(level: _Level, rng: Generator) -> _Level:
    kind = rng.choice(["level", "spread", "both", "shape"], p=[0.5, 0.12, 0.2, 0.18])
    if kind == "shape":
        level = _reshaped(level, rng)
    if kind in ("level", "both") or (kind == "shape" and rng.random() < 0.4):
        size = _between(rng, 0.8, 5) if rng.random() < 0.85 else _between(rng, 5, 100)
        level = replace(level, mean=level.mean + rng.choice([-1, 1]) * size * level.spread)
    if kind in ("spread", "both"):
        factor = _between(rng, 1.8, 5)
        level = replace(level, spread=level.spread * (factor if rng.random() < 1 / (1 + level.spread) else 1 / factor))
    return level


def _reshaped(level: _Level, rng: Generator) -> _Level:
    """A mode appears, goes, moves, or trades points with the other."""
    if not level.gap:
        return replace(level, gap=level.spread * _between(rng, 3, 20), upper_share=rng.uniform(0.35, 0.7))
    way = rng.random()
    if way < 0.2 and level.upper_share > 0.3:
        return replace(level, gap=0, upper_share=0)
    if way < 0.4:
        return replace(level, upper_share=(level.upper_share + 0.5) % 1)
    return replace(level, gap=level.gap * _between(rng, 1.3, 2.5) ** rng.choice([-1, 1]))


def _noise(rng: Generator, count: int) -> Floats:
    weights = np.array([weight for weight, _ in _SHAPES])
    noise = _SHAPES[rng.choice(len(_SHAPES), p=weights / weights.sum())][1](rng, count)
    disturbance = rng.random()
    if disturbance < 0.12:  # each point remembers the last
        memory = rng.uniform(0.2, 0.7)
        noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)
    elif disturbance < 0.16:  # the machine drifts
        noise += lfilter([rng.uniform(0.03, 0.1)], [1, -0.98], rng.normal(size=count))
    elif disturbance < 0.18:  # a short cycle, such as two machines that take turns
        noise += np.sin(2 * np.pi * np.arange(count) / rng.uniform(2, 9))
    if rng.random() < 0.6:
        is_outlier = rng.random(count) < rng.uniform(0.005, 0.08)
        if rng.random() < 0.1:  # they come in pairs
            is_outlier[1::2] = is_outlier[:-1:2]
        outliers = rng.normal(size=count) if rng.random() < 0.5 else rng.exponential(size=count)
        noise += is_outlier * outliers * _between(rng, 4, 40)
    return noise


def _between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
