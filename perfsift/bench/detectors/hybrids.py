"""The Mozilla study's hybrid methods: one of SciPy's two-sample tests between the windows beside each run."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from perfsift.bench.detectors.perfherder import Windowed
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats, Ints


@dataclass(frozen=True)
class _Hybrid(Windowed):
    """A two-sample test in Perfherder's windows.

    Of adjacent significant runs the one with the greatest t is taken, since rank tests tie or underflow there (§7.3).
    """

    max_pvalue: float = 0.05

    GRID: ClassVar[Grid] = {"max_pvalue": (0.05, 1e-3, 1e-5), "fore": (6, 12, 24), "min_change": (0, 0.02, 0.05)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.max_pvalue <= 1, "max_pvalue must be above 0 and at most 1")

    def _test(self, trials: Floats, offsets: Ints, firsts: Ints, lasts: Ints) -> tuple[Ints, Floats, Floats]:
        cuts = offsets[:-1]
        backs, fores = cuts - offsets[firsts], offsets[lasts] - cuts
        strengths, p_values = np.zeros(len(cuts)), np.ones(len(cuts))
        full = (backs >= self.min_back) & (fores >= self.fore)
        for back, fore in set(zip(backs[full].tolist(), fores[full].tolist(), strict=True)):
            runs = np.flatnonzero((backs == back) & (fores == fore))
            left, right = trials[cuts[runs, None] + np.arange(-back, 0)], trials[cuts[runs, None] + np.arange(fore)]
            with warnings.catch_warnings(action="ignore"):  # of constant windows, whose p-value is NaN
                p_values[runs] = self._p_values(left, right)
            strengths[runs] = self._strengths(left, right)
        return firsts, np.where(p_values < self.max_pvalue, strengths, 0), p_values

    def _p_values(self, left: Floats, right: Floats) -> Any:
        raise NotImplementedError

    def _strengths(self, left: Floats, right: Floats) -> Any:
        error = np.sqrt(left.var(axis=1) / left.shape[1] + right.var(axis=1) / right.shape[1])
        return np.abs(left.mean(axis=1) - right.mean(axis=1)) / (error + 1e-12)


def _gaps(left: Floats, right: Floats) -> Any:
    """Return the difference of the two empirical distribution functions at each value, times both sample sizes."""
    both = np.hstack([left, right])
    pooled = stats.rankdata(both, "max", axis=1).astype(int)
    from_left = np.take_along_axis((np.argsort(both, axis=1) < left.shape[1]).cumsum(axis=1), pooled - 1, axis=1)
    return from_left * right.shape[1] - (pooled - from_left) * float(left.shape[1])


@dataclass(frozen=True)
class Welch(_Hybrid):
    def _p_values(self, left: Floats, right: Floats) -> Any:
        return stats.ttest_ind(left, right, axis=1, equal_var=False).pvalue


@dataclass(frozen=True)
class MannWhitney(_Hybrid):
    def _p_values(self, left: Floats, right: Floats) -> Any:
        return stats.mannwhitneyu(left, right, axis=1, method="asymptotic").pvalue


@dataclass(frozen=True)
class KolmogorovSmirnov(_Hybrid):
    def _p_values(self, left: Floats, right: Floats) -> Any:
        # SciPy's exact test is slow, and windows that are equally far apart share their p-value.
        _, rows, kinds = np.unique(np.abs(_gaps(left, right)).max(axis=1), return_index=True, return_inverse=True)
        return np.array([stats.ks_2samp(left[row], right[row]).pvalue for row in rows])[kinds]


@dataclass(frozen=True)
class CramerVonMises(_Hybrid):
    def _p_values(self, left: Floats, right: Floats) -> Any:
        # SciPy's own test works from ranks, and takes a coarse timer's ties for a change.
        return cramer_von_mises_tail((_gaps(left, right) ** 2).sum(axis=1), left.shape[1], right.shape[1])


def cramer_von_mises_tail(squared_gaps: Floats, before: int, after: int) -> Any:
    """Return the asymptotic Cramér-von Mises p-values for sums of squared `_gaps` between samples of these sizes."""
    size = before + after
    statistic = squared_gaps / (before * after * size**2)
    mean = (1 + 1 / size) / 6
    variance = (size + 1) * (4 * before * after * size - 3 * (before**2 + after**2) - 2 * before * after)
    limit = np.maximum(1 / 6 + (statistic - mean) / np.sqrt(variance / (4 * before * after * size**2)), 0.02)
    # Anderson and Darling's series (1952). Beyond 3 its first terms are lost to rounding, and the tail is exponential.
    near, total = np.minimum(limit, 3), np.zeros(len(limit))
    for term in range(8):
        argument = (4 * term + 1) ** 2 / (16 * near)
        total += (
            special.binom(term - 0.5, term) * np.sqrt(4 * term + 1) * np.exp(-argument) * special.kv(0.25, argument)
        )
    return (1 - total / (np.pi * np.sqrt(near))) * np.exp((near - limit) * np.pi**2 / 2)


@dataclass(frozen=True)
class Levene(_Hybrid):
    """The Brown-Forsythe variant of Levene's test. It sees a change of spread, and none of level."""

    def _p_values(self, left: Floats, right: Floats) -> Any:
        return stats.f_oneway(_deviations(left), _deviations(right), axis=1).pvalue

    def _strengths(self, left: Floats, right: Floats) -> Any:
        return super()._strengths(_deviations(left), _deviations(right))


def _deviations(windows: Floats) -> Any:
    return np.abs(windows - np.median(windows, axis=1, keepdims=True))
