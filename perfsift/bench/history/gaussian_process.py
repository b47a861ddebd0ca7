"""A Gaussian process (§III-B) to which we add steps and outliers.

The paper's process must smooth over a step or take all noise for signal. Here the kernel carries only slow drift. A
step or an outlier is one more rank-one term of the covariance, so the evidence for every possible term comes from a
single inverse (sparse Bayesian learning; Tipping and Faul, 2003). We add and drop terms while the posterior rises.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perfsift.bench.history.kernels import Kernel, brownian
from perfsift.core.model import Floats, Ints

# Priors, on a scale of logarithms: 0.01 is about 1%. They were fitted to the asv histories of three projects.
_SIZES = np.array([0.01, 0.03, 0.1, 0.3, 1, 3])
_STEP_SHARES = np.array([0.09, 0.25, 0.35, 0.23, 0.07, 0.01])
_OUTLIER_SHARES = np.array([0.45, 0.385, 0.135, 0.027, 0.0028, 0.0002])
_SKEW = 0.7  # an outlier's mean for the worse, as a share of its size: disturbances seldom improve a run
# Noise, drift over the whole history, its number of steps, the odds of an outlier, and the kernel's length scale.
_PRIOR_MEANS = np.log([0.012, 0.03, 6, 0.2, 0.2])
_WITHOUT_STEPS = np.log([1, 10, 1, 1, 1])  # then the kernel must carry them
_PRIOR_WIDTHS = np.array([1.4, 2.0, 0.6, 1.1, 1.0])
_LEAST_NOISE = np.log(2e-4)
_OWN_NOISE = 0.2  # the share of the noise that stays with a build however often it runs
_LEVEL_VARIANCE = 4
_CALM_START = (0.003, 25)  # noise, and the number of steps
_ROUNDS = 4
_PROPOSAL_WIDTHS = np.array([0.5, 1, 0.7, 0.8, 1])


@dataclass(frozen=True, eq=False)
class Observations:
    """The measured revisions among `count`, in order."""

    count: int
    indices: Ints
    values: Floats  # near 0, on a scale where 0.01 is about 1%
    runs: Ints
    scatter: Floats  # the variance of each value, going by its own runs alone
    higher_is_better: bool = False

    @cached_property
    def places(self) -> Floats:
        return self.indices / self.count

    @property
    def apparent_noise(self) -> float:
        """The noise if all differences between neighbours were noise, capped by what repeated runs show."""
        noise = np.quantile(np.abs(np.diff(self.values)), 0.68) / np.sqrt(2) if len(self.values) > 1 else 0
        return float(min(noise, 10 * np.sqrt(self.scatter.max())) if self.runs.max() > 1 else noise)

    @cached_property
    def term_means(self) -> Floats:
        """For a step in each gap and then an outlier at each revision, the prior mean of each size."""
        skews = np.repeat([0, -_SKEW if self.higher_is_better else _SKEW], [len(self.values) - 1, len(self.values)])
        return np.outer(skews, _SIZES)


class Evidence(NamedTuple):
    """The posterior of each term given all the others."""

    log_odds: Floats  # for each size
    amount: Floats  # likewise

    @property
    def odds(self) -> Floats:
        """The logarithm of the odds of any size."""
        return np.asarray(np.logaddexp.reduce(self.log_odds, axis=1))

    @property
    def mean_amount(self) -> Floats:
        return np.asarray((np.exp(self.log_odds - self.odds[:, None]) * self.amount).sum(axis=1))


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    observed: Observations
    kernel: Kernel
    prior_means: Floats
    scales: Floats  # logarithms, as in `_PRIOR_MEANS`
    sizes: Ints  # for each term, its place in `_SIZES`, or -1

    @property
    def gaps(self) -> int:
        return len(self.observed.indices) - 1

    @property
    def noise(self) -> float:
        return float(np.exp(self.scales[0]))

    @property
    def drift(self) -> float:
        return float(np.exp(self.scales[1]))

    @property
    def steps(self) -> Ints:
        """The gaps that hold one. Gap i follows observation i."""
        return np.flatnonzero(self.sizes[: self.gaps] >= 0)

    def with_term(self, term: int, size: int) -> "GaussianProcess":
        sizes = self.sizes.copy()
        sizes[term] = size
        return replace(self, sizes=sizes)

    @cached_property
    def evidence(self) -> Evidence:
        precision, weights = self._precision, self._precision @ self._centred
        later = np.cumsum(np.cumsum(precision[::-1, ::-1], axis=0), axis=1).diagonal()[-2::-1]
        sparsity = np.append(later, precision.diagonal())
        quality = np.append(np.cumsum(weights[::-1])[-2::-1], weights)
        without = np.maximum(1 - self._variances * sparsity, 1e-9)
        sparsity = np.maximum(sparsity / without, 0)[:, None]
        quality = (quality / without)[:, None] + sparsity * self._means[:, None]
        means, widening = self.observed.term_means, 1 + _SIZES**2 * sparsity
        amount = (_SIZES**2 * quality + means) / widening
        gain = amount * quality + means * (quality - means * sparsity) / widening
        return Evidence(self._prior_odds + (gain - np.log(widening)) / 2, amount)

    @cached_property
    def log_posterior(self) -> float:
        root = np.linalg.cholesky(self._covariance)
        misfit = self._centred @ np.linalg.solve(self._covariance, self._centred)
        used = np.flatnonzero(self.sizes >= 0)
        prior = (
            self._prior_odds[used, self.sizes[used]].sum()
            - (((self.scales - self.prior_means) / _PRIOR_WIDTHS) ** 2).sum() / 2
        )
        prior -= np.log1p(np.exp(self._prior_odds).sum(axis=1)).sum()
        # Repeats that disagree prove noise. Those that agree say nothing of the noise between builds.
        misfit += 3 * np.log1p(self.observed.scatter * self.observed.runs / self.noise**2 / 3).sum()
        return float(prior - misfit / 2 - np.log(root.diagonal()).sum())

    def predict(self, indices: Ints, starts: Ints) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance (equation 8), if the steps begin at the revisions `starts`."""
        places, passed = indices / self.observed.count, np.searchsorted(starts, indices, "right")
        shared = np.append(0, np.cumsum(self._variances[self.steps]))[passed]
        across = self._smooth(places[:, None], self.observed.places) + np.minimum(shared[:, None], self._stepped)
        variance = self._smooth(places, places) + shared - ((across @ self._precision) * across).sum(axis=1)
        return across @ (self._precision @ self._centred), np.maximum(variance, 0)

    def _smooth(self, first: Floats, second: Floats) -> Floats:
        return _LEVEL_VARIANCE + self.drift**2 * self.kernel(first, second, float(np.exp(self.scales[4])))

    @cached_property
    def _prior_odds(self) -> Floats:
        """For a step in each gap and then an outlier at each revision, the logarithm of the odds of each size."""
        steps, outliers = np.exp(self.scales[2:4])
        in_gaps = np.expm1(np.minimum(steps * np.diff(self.observed.places), 20))
        at_revisions = outliers * 0.2 ** np.minimum(self.observed.runs - 1, 9)
        # At an end no later run can tell an odd build from a step, and either must be reported.
        at_revisions[[0, -1]] *= np.where(self.observed.runs[[0, -1]] > 1, 1e-4, 1)
        return np.asarray(np.log(np.vstack([in_gaps[:, None] * _STEP_SHARES, at_revisions[:, None] * _OUTLIER_SHARES])))

    @cached_property
    def _variances(self) -> Floats:
        return np.where(self.sizes >= 0, _SIZES[self.sizes] ** 2, 0)

    @cached_property
    def _means(self) -> Floats:
        return np.where(self.sizes >= 0, self.observed.term_means[np.arange(len(self.sizes)), self.sizes], 0)

    @cached_property
    def _centred(self) -> Floats:
        """The values without the prior means of their outliers."""
        return self.observed.values - self._means[self.gaps :]

    @cached_property
    def _stepped(self) -> Floats:
        return np.append(0, np.cumsum(self._variances[: self.gaps]))

    @cached_property
    def _covariance(self) -> Floats:
        modelled = self.noise**2 * (_OWN_NOISE + (1 - _OWN_NOISE) / self.observed.runs)
        noise = np.maximum(modelled, self.observed.scatter) + self._variances[self.gaps :]
        smooth = self._smooth(self.observed.places[:, None], self.observed.places)
        return np.asarray(smooth + np.minimum.outer(self._stepped, self._stepped) + np.diag(noise))

    @cached_property
    def _precision(self) -> Floats:
        return np.linalg.inv(self._covariance)


def size_for(amount: float) -> int:
    """Return the index in `_SIZES` that is likeliest for a term of this amount."""
    return int(np.argmax(np.log(_OUTLIER_SHARES / _SIZES) - (amount / _SIZES) ** 2 / 2))


def fit(observed: Observations, kernel: Kernel, with_steps: bool = True) -> GaussianProcess:
    """Return the maximum a posteriori process, searched from a low-noise and from a high-noise start.

    Without steps it is the paper's process.
    """
    fits, prior_means = [], _PRIOR_MEANS if with_steps else _PRIOR_MEANS + _WITHOUT_STEPS
    for noise, steps in (_CALM_START, (max(observed.apparent_noise, 0.02), 8)):
        scales = np.array([np.log(noise), prior_means[1], np.log(steps), *prior_means[3:]])
        process = GaussianProcess(observed, kernel, prior_means, scales, np.full(2 * len(observed.indices) - 1, -1))
        for _ in range(_ROUNDS):
            chosen = _choose_terms(process) if with_steps else process
            if (process := _choose_scales(chosen)) is chosen:
                break
        fits.append(process)
    return max(fits, key=lambda fitted: fitted.log_posterior)


def _choose_terms(process: GaussianProcess) -> GaussianProcess:
    """Return the process after greedily adding, resizing and dropping terms while the posterior rises."""
    for _ in range(2 * len(process.sizes)):
        choices = np.hstack([process.evidence.log_odds, np.zeros((len(process.sizes), 1))])  # the last is "none"
        gains = choices.max(axis=1) - choices[np.arange(len(choices)), process.sizes]
        if gains[term := int(gains.argmax())] > 0.01:
            size = int(choices[term].argmax())
            process = process.with_term(term, size if size < len(_SIZES) else -1)
        elif (moved := _move_a_term(process)) is process:
            break
        else:
            process = moved
    return process


def _move_a_term(process: GaussianProcess) -> GaussianProcess:
    """Return the process with one term swapped for a better one, a move that adding or dropping alone cannot make."""
    for term in np.flatnonzero(process.sizes >= 0).tolist():
        without = process.with_term(term, -1)
        odds = np.where(without.sizes[:, None] < 0, without.evidence.log_odds, -np.inf)
        if odds.max() > odds[term].max() + 0.01:
            return without.with_term(*divmod(int(odds.argmax()), len(_SIZES)))
    return process


def _choose_scales(process: GaussianProcess) -> GaussianProcess:
    """Return the process with its hyperparameters optimised by coordinate ascent."""
    moves = 0.4 * np.eye(5)[[0, 1, 2] if process.kernel is brownian else [0, 1, 2, 4]]
    while True:
        start = process
        for move in (*moves, *-moves):
            while (other := replace(process, scales=process.scales + move)).scales[0] > _LEAST_NOISE and (
                other.log_posterior > process.log_posterior
            ):
                process = other
        if process is start:
            return process


def sample_posterior(process: GaussianProcess, rng: np.random.Generator, sweeps: int) -> Iterator[GaussianProcess]:
    """Yield one MCMC draw for each sweep: Gibbs sampling for the terms, and Metropolis for the hyperparameters."""
    for _ in range(sweeps):
        gumbel, done = rng.gumbel(size=(len(process.sizes), len(_SIZES) + 1)), 0
        while True:
            drawn = (np.hstack([np.zeros((len(gumbel), 1)), process.evidence.log_odds]) + gumbel).argmax(axis=1) - 1
            if not len(changed := np.flatnonzero(drawn[done:] != process.sizes[done:])):
                break
            term = done + int(changed[0])
            process, done = process.with_term(term, drawn[term]), term + 1
        for move in np.diag(rng.normal(size=len(_PRIOR_MEANS)) * _PROPOSAL_WIDTHS):
            other = replace(process, scales=process.scales + move)
            if other.scales[0] > _LEAST_NOISE and other.log_posterior - process.log_posterior > -rng.exponential():
                process = other
        yield process
