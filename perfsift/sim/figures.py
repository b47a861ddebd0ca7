"""The simulations behind Figures 1 to 3 of FBDetect (§1 and §2): when a step of 0.005% rises out of the noise.

The text gives neither the length of a series, nor the fleets of the smaller panels, nor numbers for Figure 1(b) and
(c). Those are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from perfsift.core.model import Floats

POINTS = 1000
SUBROUTINES = 1000
FLEETS = (500_000, 5_000_000, 50_000_000)

_MOST_DRAWN = 1000  # servers; the mean of more is normal, to well within a line's width


@dataclass(frozen=True)
class Usage:
    """A server's CPU usage: normal, capped to [0, 1], with a mean that steps up halfway through the series."""

    mean: float
    variance: float
    step: float

    def of_one_subroutine(self) -> "Usage":
        """One of many alike (Expression 2). The regression is all in it."""
        return Usage(self.mean / SUBROUTINES, self.variance / SUBROUTINES, self.step)

    def means(self) -> Floats:
        return self.mean + self.step * (np.arange(POINTS) >= POINTS // 2)

    def capped_moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance at each time: those of a censored normal distribution."""
        mean, spread = self.means(), np.sqrt(self.variance)
        low, high = -mean / spread, (1 - mean) / spread
        below, above = norm.cdf(low), norm.sf(high)
        first = low * below + high * above + norm.pdf(low) - norm.pdf(high)
        second = low**2 * below + high**2 * above + 1 - below - above + low * norm.pdf(low) - high * norm.pdf(high)
        return mean + spread * first, self.variance * (second - first**2)


ONE_SERVER = Usage(0.5, 0.01, 0.00005)
GENERATIONS = (Usage(0.4, 0.01, 0.00003), Usage(0.6, 0.02, 0.00007))


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    measure: str
    values: Floats
    expected: Floats

    @property
    def step_in_noise(self) -> float:
        """The true step, in standard deviations of one point. From about 2, the eye sees it."""
        return float((self.expected[-1] - self.expected[0]) / np.std(self.values - self.expected))


def fleet_average(generations: Sequence[Usage], servers: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The average series of a fleet with equally many servers of each generation, and its expectation."""
    per_generation, values, expected = servers // len(generations), [], []
    for usage in generations:
        mean, variance = usage.capped_moments()
        expected.append(mean)
        if per_generation <= _MOST_DRAWN:
            drawn = random.normal(usage.means(), np.sqrt(usage.variance), (per_generation, POINTS))
            values.append(drawn.clip(0, 1).mean(axis=0))
        else:
            values.append(random.normal(mean, np.sqrt(variance / per_generation)))
    return np.mean(values, axis=0), np.mean(expected, axis=0)


def figures(seed: int) -> list[list[Panel]]:
    random, time = np.random.default_rng(seed), np.arange(POINTS)
    moved = np.where(time < POINTS // 2, 0.001, 0.0014)
    dip = np.where((time >= 0.55 * POINTS) & (time < 0.7 * POINTS), 0.75, 1.0)
    first = [
        Panel("A regression of 0.005% on one server", "CPU usage", *fleet_average([ONE_SERVER], 1, random)),
        Panel("No regression: code moved here", "A subroutine's CPU usage", random.normal(moved, 0.00005), moved),
        Panel("No regression: a passing incident", "Throughput", random.normal(dip, 0.03), dip),
    ]

    def averages(measure: str, generations: Sequence[Usage], fleets: Sequence[int]) -> list[Panel]:
        return [Panel(f"{size:,} servers", measure, *fleet_average(generations, size, random)) for size in fleets]

    subroutine = [usage.of_one_subroutine() for usage in GENERATIONS]
    return [
        first,
        averages("A process's CPU usage", GENERATIONS, FLEETS),
        averages("A subroutine's CPU usage", subroutine, [size // SUBROUTINES for size in FLEETS]),
    ]
