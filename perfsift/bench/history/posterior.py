"""The posterior after the runs so far: the level at each revision, and where each step may lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.bench.history.gaussian_process import GaussianProcess, Observations, fit, sample_posterior, size_for
from perfsift.bench.history.kernels import Kernel
from perfsift.core.model import Floats, Ints

_TAIL = 0.025  # on each side of a range that holds a step
_BAND, _NINE_IN_TEN = 1.96, 1.645  # in standard deviations
_MOST_DRAWS, _SAMPLING_WORK = 60, 400_000  # with many runs a draw is slow, and little is left in doubt
_SURE = 3.0  # the logarithm of the odds from which a step is reported
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class StepPosterior:
    """Where one step may lie. `probabilities` has an entry for each gap between measured revisions."""

    amount: float
    odds: float
    probabilities: Floats
    indices: Ints

    @property
    def is_sure(self) -> bool:
        return self.odds > _SURE

    @property
    def is_between_neighbours(self) -> bool:
        """Whether its likeliest gap has no revision left to measure."""
        return bool(np.diff(self.indices)[self.probabilities.argmax()] == 1)

    @property
    def first(self) -> int:
        return self.quantile(_TAIL)

    @property
    def last(self) -> int:
        return self.quantile(1 - _TAIL)

    @property
    def suspects(self) -> tuple[int, int]:
        """The first and last revision that may have caused it: whole gaps, since nothing inside them is measured."""
        first, last = np.searchsorted(self.indices, [self.first, self.last])
        return int(self.indices[first - 1]) + 1, int(self.indices[last])

    def quantile(self, share: float) -> int:
        """Return a quantile of the first revision of the new level."""
        running = np.append(0, np.cumsum(self.probabilities))
        return max(int(np.ceil(np.interp(share, running, self.indices))), int(self.indices[0]) + 1)


class Posterior:
    """Fits the process. `measured` has the values of at least one of `count` revisions, by index."""

    def __init__(
        self,
        count: int,
        measured: Mapping[int, Sequence[float]],
        kernel: Kernel,
        with_steps: bool = True,
        higher_is_better: bool = False,
    ) -> None:
        indices = np.array(sorted(measured))
        self.medians = np.array([np.median(measured[index]) for index in indices])
        # Benchmarks change by factors, but a figure that can be 0 or less has no logarithm.
        self._is_positive = bool(self.medians.min() > 0)
        self._unit = float(np.sort(self.medians)[len(indices) // 2] if self._is_positive else abs(self.medians).max())
        self._unit = self._unit or 1.0
        values = np.log(self.medians) - np.log(self._unit) if self._is_positive else self.medians / self._unit
        runs = np.array([len(measured[index]) for index in indices])
        distances = [
            np.median(np.abs(measured[index] - median)) for index, median in zip(indices, self.medians, strict=True)
        ]
        scatter = (
            np.minimum(1.5 * np.array(distances) / (self.medians if self._is_positive else self._unit), 1) ** 2 / runs
        )
        observed = Observations(count, indices, values, runs, scatter, higher_is_better)
        self.process: GaussianProcess = fit(observed, kernel, with_steps)

    @cached_property
    def jumps(self) -> list[StepPosterior]:
        process, jumps = self.process, []
        edges = [-1, *process.steps, process.gaps]
        for previous, gap, following in zip(edges, edges[1:], edges[2:], strict=False):
            odds, amounts = _places_for(process, gap)
            gaps = np.arange(process.gaps)
            odds = np.where((gaps > previous) & (gaps < following) & (amounts * amounts[gap] >= 0), odds, -np.inf)
            overall = float(np.logaddexp.reduce(odds))
            jumps.append(StepPosterior(float(amounts[gap]), overall, np.exp(odds - overall), process.observed.indices))
        return jumps

    @cached_property
    def starts(self) -> Ints:
        """For each jump, the likeliest first revision within the gap where the process has it."""
        indices, gaps = self.process.observed.indices, self.process.steps
        return np.clip([jump.quantile(0.5) for jump in self.jumps], indices[gaps] + 1, indices[gaps + 1]).astype(int)

    def likeliest(self, indices: Ints) -> tuple[Floats, Floats]:
        """Return the mean and variance at these revisions given the likeliest steps, on the process's scale."""
        mean, variance = np.hstack([self.process.predict(block, self.starts) for block in _blocks(indices)])
        return mean, variance

    def curve(self) -> tuple[Floats, Floats, Floats]:
        """Return each revision's estimate and the ends of its 95% prediction band.

        The estimate is the median over posterior draws, since other steps than the likeliest also fit. For a measured
        revision it is the median of its runs.
        """
        rng, observed = np.random.default_rng(0), self.process.observed.indices
        sweeps = int(np.clip(_SAMPLING_WORK / len(observed) ** 2, 0, _MOST_DRAWS))
        draws = [(self.process, self.starts)] + [
            (draw, rng.integers(observed[draw.steps], observed[draw.steps + 1]) + 1)
            for draw in sample_posterior(self.process, rng, sweeps)
        ]
        pieces = []
        for block in _blocks(np.arange(self.process.observed.count)):
            means, variances = np.stack([draw.predict(block, starts) for draw, starts in draws], axis=1)
            pieces.append((np.median(means, axis=0), variances.mean(axis=0) + means.var(axis=0)))
        mean, variance = np.hstack(pieces)
        scatter = np.quantile(np.abs(self.process.observed.values - mean[observed]), 0.9) / _NINE_IN_TEN
        reach = _BAND * np.sqrt(variance + max(self.process.noise, scatter) ** 2)
        low, high = mean - reach, mean + reach
        for jump in self.jumps:  # a revision that may be on either side may have either level
            first, last = jump.suspects
            low[first:last], high[first:last] = low[first - 1 : last + 1].min(), high[first - 1 : last + 1].max()
        estimate = self.in_units(mean)
        estimate[observed] = self.medians
        return estimate, np.minimum(self.in_units(low), estimate), np.maximum(self.in_units(high), estimate)

    def in_units(self, levels: Floats) -> Floats:
        return np.exp(np.minimum(levels + np.log(self._unit), 700)) if self._is_positive else levels * self._unit


def _places_for(process: GaussianProcess, gap: int) -> tuple[Floats, Floats]:
    """Return for each gap the log odds that the step in `gap` lies there instead, and its amount.

    An outlier sends a bisection the wrong way, and then ends up next to the step. So each of the two runs there is
    tried as an outlier too.
    """
    without = process.with_term(gap, -1)
    odds, total = without.evidence.odds, 0.0
    for term in (process.gaps + gap, process.gaps + gap + 1):
        if without.sizes[term] < 0:
            size = size_for(process.evidence.mean_amount[gap])
            weight = without.evidence.log_odds[term, size]
            odds = np.logaddexp(odds, weight + without.with_term(term, size).evidence.odds)
            total = np.logaddexp(total, weight)
    return odds[: process.gaps] - total, without.evidence.mean_amount[: process.gaps]


def _blocks(indices: Ints) -> list[Ints]:
    return np.split(indices, range(_BLOCK, len(indices), _BLOCK))
