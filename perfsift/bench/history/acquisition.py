"""Picks the revision to measure next."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.bench.history.kernels import Kernel
from perfsift.bench.history.posterior import Belief, Jump
from perfsift.core.model import Floats, Ints, Mask

MOST_REPEATS = 5
_LEAST_DOUBT = 0.005  # the chance that a run misleads, from which it may be checked
_FIRST_LOOK = 5  # evenly spread runs, before a model has anything to say
_AFTER_FAILURE = 0.4  # a neighbour of a broken revision is often broken too

# What a run is worth is the error that it should remove, summed over revisions and as a share of their number.
_HIDDEN = 0.02  # the error expected of a gap as wide as a calm history, though its ends agree
_PINNING = 0.02  # knowing a step's commit is worth as much as having this share of the history on its right side
_LARGE = 0.3  # the commit of a smaller step is worth less than in proportion


@dataclass(frozen=True, eq=False)
class Progress:
    """The runs so far. Revisions are indices, and only those in `ranges`, ends included, may be measured."""

    count: int
    ranges: Sequence[tuple[int, int]]
    measured: Mapping[int, Sequence[float]]
    failed: Set[int]
    kernel: Kernel
    higher_is_better: bool

    @cached_property
    def belief(self) -> Belief:
        return Belief(self.count, self.measured, self.kernel, higher_is_better=self.higher_is_better)

    @cached_property
    def untried(self) -> Mask:
        untried = np.zeros(self.count, bool)
        for first, last in self.ranges:
            untried[first : last + 1] = True
        untried[[*self.measured, *self.failed]] = False
        return untried

    @cached_property
    def stretches(self) -> tuple[Ints, Ints, Floats]:
        """The middle and the length of each stretch of untried revisions, and the chance that its middle runs."""
        starts, ends = np.flatnonzero(np.diff(self.untried, prepend=False, append=False)).reshape(-1, 2).T
        broken = np.isin([starts - 1, ends], list(self.failed)).sum(axis=0)
        return (starts + ends - 1) // 2, ends - starts, _AFTER_FAILURE**broken


def next_revision(progress: Progress, strategy: str) -> int | None:
    """Nothing when no run could tell more."""
    for end in (end for ends in progress.ranges for end in reversed(ends)):
        if progress.untried[end]:
            return end
    middles, lengths, working = progress.stretches
    if len(progress.measured) < _FIRST_LOOK and len(middles):
        return int(middles[np.argmax(lengths * working)])
    return STRATEGIES[strategy](progress) if progress.measured else None


def by_steps(progress: Progress) -> int | None:
    """Halves the gap where a run is worth most, or repeats a run that leaves a step's commit in doubt."""
    belief, (middles, lengths, working) = progress.belief, progress.stretches
    process, indices = belief.process, belief.process.seen.indices
    evidence = process.evidence
    unsure = np.exp(-np.logaddexp(0, -evidence.odds)) * np.abs(evidence.mean_amount) * (process.sizes < 0)
    disagreement, pinning = unsure[: process.gaps], np.zeros(process.gaps)
    offers = list(_odd_ends(progress))
    for jump in belief.jumps:
        amount = abs(jump.amount) / (1 + np.exp(-jump.odds))
        disagreement += amount * jump.chances
        worth = _worth_of_pinning(amount)
        remote = worth / np.sqrt(1 + np.log2(jump.last - jump.first + 1))  # it takes that many more runs to collect
        pinning += remote * jump.chances
        offers += _checks(progress, jump, worth if jump.is_between_neighbours else remote)
    if _may_all_be_noise(progress):
        return min(progress.measured.keys() - progress.failed, key=lambda index: abs(2 * index - progress.count))

    gaps, shares = np.searchsorted(indices, middles), lengths / progress.count
    inside = lengths / np.maximum(np.diff(indices, prepend=-1, append=progress.count)[gaps] - 1, 1)
    roughness = np.minimum(np.abs(np.diff(process.seen.values)), _LARGE / 2).sum() / max(process.gaps, 1)
    worths = (_HIDDEN + process.drift / 8 + roughness) * shares**1.5
    worths += np.pad(disagreement, 1)[gaps] * shares / 8 + np.pad(pinning, 1)[gaps] * inside
    offers += zip((worths * working).tolist(), middles.tolist(), strict=True)
    return max(offers)[1] if offers else None


def _worth_of_pinning(amount: float) -> float:
    return _PINNING * amount * min(amount / _LARGE, 1)


def _odd_ends(progress: Progress) -> Iterator[tuple[float, int]]:
    """A step at the very first or last commit looks like an outlier, until that run is repeated."""
    process, seen = progress.belief.process, progress.belief.process.seen
    for end, inner in ((0, 1), (process.gaps, process.gaps - 1)) if process.gaps else ():
        index, amount = int(seen.indices[end]), abs(seen.values[end] - seen.values[inner])
        is_alone = process.sizes[process.gaps + end] >= 0 or abs(index - seen.indices[inner]) == 1
        if is_alone and amount > 4 * process.noise and seen.runs[end] == 1 and index not in progress.failed:
            yield _worth_of_pinning(amount), index


def _may_all_be_noise(progress: Progress) -> bool:
    """Steps in every other gap look just like a noisy machine, until a run is repeated."""
    if progress.measured.keys() <= progress.failed or any(len(values) > 1 for values in progress.measured.values()):
        return False
    return sum(jump.is_sure for jump in progress.belief.jumps) > max(progress.belief.process.gaps / 3, 4)


def _checks(progress: Progress, jump: Jump, worth: float) -> Iterator[tuple[float, int]]:
    """Second looks at the runs that could be on either side of a step, or that alone make it seem one."""
    # A figure such as a count of instructions is the same each time.
    is_exact = any(len(values) > 1 and len(set(values)) == 1 for values in progress.measured.values())
    passed, gap = np.append(0, np.cumsum(jump.chances)), int(jump.chances.argmax())
    doubts = np.minimum(passed, 1 - passed)
    doubts[gap : gap + 2] += 1 / (1 + np.exp(min(jump.odds, 50)))
    for at in np.flatnonzero(doubts > _LEAST_DOUBT).tolist():
        index, value = int(jump.indices[at]), worth * min(10 * doubts[at], 1)
        beyond = int(np.clip(index + 1 if at > gap else index - 1, 0, progress.count - 1))
        if jump.is_between_neighbours and at in (gap, gap + 1) and progress.untried[beyond]:
            yield value, beyond  # unlike a repeat, this also exposes a build that is odd every time
        elif not is_exact and index not in progress.failed and (runs := len(progress.measured[index])) < MOST_REPEATS:
            yield value / np.sqrt(runs), index


def by_uncertainty(progress: Progress) -> int | None:
    """The paper's choice (§III-C): where a process without steps has the most variance."""
    if not len(untried := np.flatnonzero(progress.untried)):
        return None
    _, variance = Belief(progress.count, progress.measured, progress.kernel, with_steps=False).likeliest(untried)
    return int(untried[variance.argmax()])


def at_random(progress: Progress) -> int | None:
    """The paper's baseline. It is seeded, so that a resumed run goes the same way."""
    untried = np.flatnonzero(progress.untried)
    return int(np.random.default_rng(len(untried)).choice(untried)) if len(untried) else None


STRATEGIES: dict[str, Callable[[Progress], int | None]] = {
    "steps": by_steps,
    "uncertainty": by_uncertainty,
    "random": at_random,
}
