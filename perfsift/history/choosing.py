"""Picks the revision to measure next."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.history.belief import Belief, Jump
from perfsift.history.kernels import Kernel
from perfsift.model import Floats, Ints, Mask

MOST_REPEATS = 5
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

    @cached_property
    def belief(self) -> Belief:
        return Belief(self.count, self.measured, self.kernel)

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
    offers: list[tuple[float, int]] = []
    for jump in belief.jumps:
        amount = abs(jump.amount) / (1 + np.exp(-jump.odds))
        disagreement += amount * jump.chances
        worth = _PINNING * amount * min(amount / _LARGE, 1) / np.sqrt(1 + np.log2(jump.last - jump.first + 1))
        pinning += worth * jump.chances
        offers += _repeats(progress, jump, worth)

    gaps, shares = np.searchsorted(indices, middles), lengths / progress.count
    inside = lengths / np.maximum(np.diff(indices, prepend=-1, append=progress.count)[gaps] - 1, 1)
    roughness = np.minimum(np.abs(np.diff(process.seen.values)), _LARGE / 2).sum() / max(process.gaps, 1)
    worths = (_HIDDEN + process.drift / 8 + roughness) * shares**1.5
    worths += np.pad(disagreement, 1)[gaps] * shares / 8 + np.pad(pinning, 1)[gaps] * inside
    offers += zip((worths * working).tolist(), middles.tolist(), strict=True)
    return max(offers)[1] if offers else None


def _repeats(progress: Progress, jump: Jump, worth: float) -> list[tuple[float, int]]:
    """The runs that could be on either side of a step, or that alone make it seem one."""
    if any(len(values) > 1 and len(set(values)) == 1 for values in progress.measured.values()):
        return []  # the figure is exact, such as a count of instructions
    passed = np.append(0, np.cumsum(jump.chances))
    doubts = np.minimum(passed, 1 - passed)
    likeliest = int(jump.chances.argmax())
    doubts[likeliest : likeliest + 2] += 1 / (1 + np.exp(min(jump.odds, 50)))
    return [
        (worth * min(10 * doubt, 1) / np.sqrt(runs), index)
        for index, doubt in zip(jump.indices.tolist(), doubts.tolist(), strict=True)
        if doubt > 0.02 and index not in progress.failed and (runs := len(progress.measured[index])) < MOST_REPEATS
    ]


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
