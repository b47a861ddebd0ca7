"""Acquisition functions: each picks the revision to measure next."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.bench.history.gaussian_process import GaussianProcess
from perfsift.bench.history.kernels import Kernel
from perfsift.bench.history.posterior import Posterior, StepPosterior
from perfsift.core.model import Floats, Ints, Mask

MOST_REPEATS = 5
_LEAST_DOUBT = 0.005  # the chance that a run misleads, from which it may be checked
_INITIAL_RUNS = 5  # evenly spread runs, before a model has anything to say
_AFTER_FAILURE = 0.4  # a neighbour of a broken revision is often broken too

# A run's utility is the error that it should remove, summed over revisions and as a share of their number.
_HIDDEN = 0.002  # the error expected in a gap of a flat history, though its ends agree
_NEARBY, _MOST_NEARBY = 0.22, 0.2  # changes come in bursts, so a gap may hide this share of those beside it
_CLEAR = 3  # deviations of the noise, beyond which the ends of a gap differ
_PINNING = 0.08  # knowing a step's commit is worth as much as having this share of the history on its right side
_LARGE = 0.3  # the commit of a smaller step is worth less than in proportion


@dataclass(frozen=True, eq=False)
class SearchState:
    """The runs so far. Revisions are indices, and only those in `ranges`, ends included, may be measured."""

    count: int
    ranges: Sequence[tuple[int, int]]
    measured: Mapping[int, Sequence[float]]
    failed: Set[int]
    kernel: Kernel
    higher_is_better: bool

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.count, self.measured, self.kernel, higher_is_better=self.higher_is_better)

    @cached_property
    def untried(self) -> Mask:
        untried = np.zeros(self.count, bool)
        for first, last in self.ranges:
            untried[first : last + 1] = True
        untried[[*self.measured, *self.failed]] = False
        return untried

    @cached_property
    def stretches(self) -> tuple[Ints, Ints, Floats]:
        """The middle and the length of each range of untried revisions, and the chance that its middle builds."""
        starts, ends = np.flatnonzero(np.diff(self.untried, prepend=False, append=False)).reshape(-1, 2).T
        broken = np.isin([starts - 1, ends], list(self.failed)).sum(axis=0)
        return (starts + ends - 1) // 2, ends - starts, _AFTER_FAILURE**broken


def next_revision(state: SearchState, strategy: str) -> int | None:
    """Return the index to measure next, or None when no run could tell more. The ends come first."""
    for end in (end for ends in state.ranges for end in reversed(ends)):
        if state.untried[end]:
            return end
    middles, lengths, working = state.stretches
    if len(state.measured) < _INITIAL_RUNS and len(middles):
        return int(middles[np.argmax(lengths * working)])
    return STRATEGIES[strategy](state) if state.measured else None


def by_steps(state: SearchState) -> int | None:
    """Return the run with the greatest expected utility: the middle of a gap, or a repeat beside a doubtful step."""
    posterior, (middles, lengths, working) = state.posterior, state.stretches
    process, indices = posterior.process, posterior.process.observed.indices
    evidence = process.evidence
    unsure = np.exp(-np.logaddexp(0, -evidence.odds)) * np.abs(evidence.mean_amount) * (process.sizes < 0)
    disagreement, pinning = unsure[: process.gaps], np.zeros(process.gaps)
    candidates = list(_suspect_ends(state))
    for jump in posterior.jumps:
        amount = abs(jump.amount) / (1 + np.exp(-jump.odds))
        disagreement += amount * jump.probabilities
        utility = _utility_of_locating(amount)
        remote = utility / np.sqrt(1 + np.log2(jump.last - jump.first + 1))  # it takes that many more runs to collect
        pinning += remote * jump.probabilities
        candidates += _repeats(state, jump, utility if jump.is_between_neighbours else remote)
    if _may_all_be_noise(state):
        return min(state.measured.keys() - state.failed, key=lambda index: abs(2 * index - state.count))

    gaps, shares = np.searchsorted(indices, middles), lengths / state.count
    inside = lengths / np.maximum(np.diff(indices, prepend=-1, append=state.count)[gaps] - 1, 1)
    errors = np.pad(disagreement + _unexplained(process), 1) + _HIDDEN
    utilities = errors[gaps] * shares + np.pad(pinning, 1)[gaps] * inside
    candidates += zip((utilities * working).tolist(), middles.tolist(), strict=True)
    return max(candidates)[1] if candidates else None


def _unexplained(process: GaussianProcess) -> Floats:
    """Return the error that each gap may hide, going by the raw runs and not by the steps that the process sees.

    One odd run is likeliest an outlier, but may be all that shows of a slow stretch. Only a run near it can tell.
    """
    differences = np.abs(np.diff(process.observed.values))
    if not len(differences):
        return differences
    beside = np.pad(np.minimum(differences, _MOST_NEARBY), 1, "edge")
    return np.asarray(np.clip(differences - _CLEAR * process.noise, 0, 1) + _NEARBY * (beside[:-2] + beside[2:]) / 2)


def _utility_of_locating(amount: float) -> float:
    return _PINNING * amount * min(amount / _LARGE, 1)


def _suspect_ends(state: SearchState) -> Iterator[tuple[float, int]]:
    """Yield the utility of repeating an end that differs from its neighbour: it may be an outlier or a step."""
    process, observed = state.posterior.process, state.posterior.process.observed
    for end, inner in ((0, 1), (process.gaps, process.gaps - 1)) if process.gaps else ():
        index, amount = int(observed.indices[end]), abs(observed.values[end] - observed.values[inner])
        is_alone = process.sizes[process.gaps + end] >= 0 or abs(index - observed.indices[inner]) == 1
        if is_alone and amount > 4 * process.noise and observed.runs[end] == 1 and index not in state.failed:
            yield _utility_of_locating(amount), index


def _may_all_be_noise(state: SearchState) -> bool:
    """Return whether there are so many steps that only a repeated run can tell them from a noisy machine."""
    if state.measured.keys() <= state.failed or any(len(values) > 1 for values in state.measured.values()):
        return False
    return sum(jump.is_sure for jump in state.posterior.jumps) > max(state.posterior.process.gaps / 3, 4)


def _repeats(state: SearchState, jump: StepPosterior, utility: float) -> Iterator[tuple[float, int]]:
    """Yield the utility of checking each run that could lie on either side of a step, or that alone suggests it."""
    # A figure such as a count of instructions is the same each time.
    is_exact = any(len(values) > 1 and len(set(values)) == 1 for values in state.measured.values())
    passed, gap = np.append(0, np.cumsum(jump.probabilities)), int(jump.probabilities.argmax())
    doubts = np.minimum(passed, 1 - passed)
    doubts[gap : gap + 2] += 1 / (1 + np.exp(min(jump.odds, 50)))
    for at in np.flatnonzero(doubts > _LEAST_DOUBT).tolist():
        index, value = int(jump.indices[at]), utility * min(10 * doubts[at], 1)
        beyond = int(np.clip(index + 1 if at > gap else index - 1, 0, state.count - 1))
        if jump.is_between_neighbours and at in (gap, gap + 1) and state.untried[beyond]:
            yield value, beyond  # unlike a repeat, this also exposes a build that is odd every time
        elif not is_exact and index not in state.failed and (runs := len(state.measured[index])) < MOST_REPEATS:
            yield value / np.sqrt(runs), index


def by_uncertainty(state: SearchState) -> int | None:
    """Return the revision of greatest variance under a process without steps: uncertainty sampling (§III-C)."""
    if not len(untried := np.flatnonzero(state.untried)):
        return None
    _, variance = Posterior(state.count, state.measured, state.kernel, with_steps=False).likeliest(untried)
    return int(untried[variance.argmax()])


def at_random(state: SearchState) -> int | None:
    """Return a random revision: the paper's baseline. It is seeded, so that a resumed search goes the same way."""
    untried = np.flatnonzero(state.untried)
    return int(np.random.default_rng(len(untried)).choice(untried)) if len(untried) else None


STRATEGIES: dict[str, Callable[[SearchState], int | None]] = {
    "steps": by_steps,
    "uncertainty": by_uncertainty,
    "random": at_random,
}
