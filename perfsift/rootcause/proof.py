"""Decides, from paired runs of a workload, which commit made a subroutine dearer.

A commit is proven if the whole workload's CPU time rose with it, so that moved cost proves nothing, and if the
subroutine has a good part of what it gained in the release. Each comparison is a paired t-test that is looked at a few
times as the runs add up, at a level that allows for that (a group sequential test with Bonferroni's bound).
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from perfsift.core.findings import Finding
from perfsift.core.frames import is_anonymous, label_of, same_file, split_frame
from perfsift.core.model import Stack
from perfsift.rootcause.git import Commit

Samples = Mapping[Stack, int]  # of one run
Pairs = Callable[[str, str], Iterator[tuple[Samples, Samples]]]  # runs of two commits, for as long as they are wanted
Outcome = Literal["proven", "cleared", "undecided", "slower", "no slower", "failed"]

FIRST_LOOK = 4  # pairs of runs
_MORE_RUNS = 1.5  # times as many, from one look to the next
_ERROR_RATE = 0.05
_GOOD_PART = 1 / 3
_MOST_OF_THE_GROWTH = 0.8
_MOST_FAILURES = 8  # commits of a bisection at which the command may fail


class RunFailedError(Exception):
    """The command failed at the commit `args[0]`."""


class Estimate(NamedTuple):
    """A rise with its confidence interval, as fractions of the old side's whole CPU time."""

    rise: float
    low: float
    high: float


_UNMEASURED = Estimate(0, 0, 0)


@dataclass(frozen=True)
class Comparison:
    """The runs of two commits, and what they show."""

    old: str
    new: str
    purpose: Literal["release", "suspect", "bisection"]
    outcome: Outcome
    runs: int = 0
    samples: float = 0  # of one run of the old commit
    whole: Estimate = _UNMEASURED
    in_subroutine: Estimate = _UNMEASURED


class Suspect(NamedTuple):
    """A commit, with the revisions without and with its change. A rollback has them the other way round."""

    id: str
    old: str
    new: str

    @classmethod
    def of(cls, commit: Commit, is_rolled_back: bool) -> "Suspect":
        parent = commit.parents[0]
        return cls(commit.id, commit.id, parent) if is_rolled_back else cls(commit.id, parent, commit.id)


@dataclass
class Investigation:
    """Compares commits by `pairs`, up to `most_runs` times each, and tells `on_result` of each comparison."""

    finding: Finding
    pairs: Pairs
    most_runs: int
    on_result: Callable[[Comparison], object]
    frames: tuple[str, ...] = ()  # what stands for the subroutine; see `measured_frames`
    _in_release: float = field(default=0, init=False)

    def reproduces(self, old: str, new: str) -> bool:
        """Returns whether the subroutine is dearer in the new release than in the old, and notes by how much."""

        def judge(_: Estimate, part: Estimate) -> Outcome | None:
            # The size is the yardstick of all that follows, so it must be known to within half.
            return "slower" if part.low > part.rise / 2 > 0 else "no slower" if part.high <= 0 else None

        result = self._compare(old, new, "release", judge, lambda part: "slower" if part.low > 0 else "no slower")
        self._in_release = result.in_subroutine.rise * (result.outcome == "slower")
        return result.outcome == "slower"

    def try_suspect(self, suspect: Suspect) -> Comparison:
        def judge(whole: Estimate, part: Estimate) -> Outcome | None:
            enough = _GOOD_PART * (self._in_release or whole.rise)
            if whole.low > 0 and part.low > 0 and part.rise >= enough:
                return "proven"
            return "cleared" if self._in_release and min(part.high, whole.high) < enough else None

        return self._compare(suspect.old, suspect.new, "suspect", judge, lambda _: "undecided")

    def bisect(self, base: str, commits: Sequence[Commit], wanted: set[str], is_rollback: bool) -> Commit | None:
        """Returns the commit at which the subroutine's cost goes past halfway, or None if failures hide it.

        `commits` follow `base`, parents first, and only the `wanted` ones can be the answer. Each step takes the commit
        that best halves those left, as `git bisect` does.
        """
        ancestors: dict[str, int] = {}  # as bits, each with itself
        for at, commit in enumerate(commits):
            ancestors[commit.id] = 1 << at
            for parent in commit.parents:
                ancestors[commit.id] |= ancestors.get(parent, 0)
        left = sum(1 << at for at, commit in enumerate(commits) if commit.id in wanted)
        half, failed = self._in_release / 2, set[str]()

        def nearer(part: Estimate) -> Outcome:
            return "slower" if part.rise > half else "no slower"

        def judge(_: Estimate, part: Estimate) -> Outcome | None:
            return nearer(part) if part.low > 0 or part.high < 2 * half else None

        while (count := left.bit_count()) > 1:
            sizes = {id: (bits & left).bit_count() for id, bits in ancestors.items() if id not in failed}
            choices = [id for id, size in sizes.items() if 0 < size < count]
            if not choices or len(failed) >= _MOST_FAILURES:
                return None
            middle = min(choices, key=lambda id: abs(2 * sizes[id] - count))
            old, new = (middle, base) if is_rollback else (base, middle)
            outcome = self._compare(old, new, "bisection", judge, nearer).outcome
            if outcome == "failed":
                failed.add(middle)
            else:
                left &= ancestors[middle] if outcome == "slower" else ~ancestors[middle]
        return commits[left.bit_length() - 1] if left else None

    @cached_property
    def _looks(self) -> list[int]:
        looks = [FIRST_LOOK]
        while looks[-1] < self.most_runs:
            looks.append(min(round(looks[-1] * _MORE_RUNS), self.most_runs))
        return looks

    def _compare(
        self,
        old: str,
        new: str,
        purpose: Literal["release", "suspect", "bisection"],
        judge: Callable[[Estimate, Estimate], Outcome | None],
        at_last: Callable[[Estimate], Outcome],
    ) -> Comparison:
        """Runs pairs until `judge` has an outcome for the rises of the whole and of the subroutine."""
        runs: list[tuple[Samples, Samples]] = []
        try:
            pairs = self.pairs(old, new)
            for look in self._looks:
                runs += [next(pairs) for _ in range(look - len(runs))]
                self.frames = self.frames or measured_frames(self.finding, runs)
                wholes = np.array([[sum(samples.values()) for samples in pair] for pair in runs], float)
                parts = np.array([[samples_in(self.frames, samples) for samples in pair] for pair in runs], float)
                usual = max(float(wholes[:, 0].mean()), 1)
                whole = self._estimate(np.diff(wholes)[:, 0] / usual, 0)
                # A few runs can agree by chance, but samples that fall in a subroutine are at least binomial.
                least_variance = float(np.mean(parts * (1 - parts / np.maximum(wholes, 1)))) * 2 / usual**2
                part = self._estimate(np.diff(parts)[:, 0] / usual, least_variance)
                if outcome := judge(whole, part):
                    break
            result = Comparison(old, new, purpose, outcome or at_last(part), len(runs), usual, whole, part)
        except RunFailedError:
            if purpose == "release":
                raise
            result = Comparison(old, new, purpose, "failed")
        self.on_result(result)
        return result

    def _estimate(self, rises: np.ndarray, least_variance: float) -> Estimate:
        quantile = stdtrit(len(rises) - 1, 1 - _ERROR_RATE / 2 / len(self._looks))
        margin, mean = (
            float(quantile * np.sqrt(max(rises.var(ddof=1), least_variance) / len(rises))),
            float(rises.mean()),
        )
        return Estimate(mean, mean - margin, mean + margin)


def samples_in(frames: Iterable[str], samples: Samples) -> int:
    """Returns the samples with any of these frames. A checkout's paths may be longer than those in production."""
    sampled, same = {frame for stack in samples for frame in stack}, set[str]()
    for name, file in map(split_frame, frames):
        if name.startswith("[") and not file:  # an endpoint, the service or the collector: the command stands for it
            return sum(samples.values())
        namesakes = {other: split_frame(other) for other in sampled if other.startswith(name)}
        same |= {other for other, parts in namesakes.items() if parts[0] == name and same_file(parts[1], file)}
    return sum(count for stack, count in samples.items() if not same.isdisjoint(stack))


def measured_frames(finding: Finding, runs: Sequence[tuple[Samples, Samples]]) -> tuple[str, ...]:
    """Returns the functions that are measured together: the subroutine, and those that were merged with it.

    One that the old side lacks would seem to rise even if it was only renamed. In its place come its nearest callers
    that both sides have, in the stacks with most of the growth.
    """
    old, new = Counter[Stack](), Counter[Stack]()
    for before, after in runs:
        old.update(before)
        new.update(after)

    @cache
    def is_on_both_sides(frame: str) -> bool:
        is_function = not label_of(frame) and not is_anonymous(frame) and not frame.startswith("[")
        return is_function and bool(samples_in([frame], old) and samples_in([frame], new))

    frames = [finding.subroutine]
    if samples_in(frames, new) and not samples_in(frames, old):
        callers = (reversed(stack[: stack.index(finding.subroutine)]) for stack in _main_stacks(finding))
        nearest = (next(filter(is_on_both_sides, above), None) for above in callers)
        frames = list(filter(None, nearest)) or frames
    return tuple(dict.fromkeys([*frames, *filter(is_on_both_sides, finding.merged)]))


def _main_stacks(finding: Finding) -> Iterator[Stack]:
    """Yields the fewest stacks through the subroutine that have most of its growth."""
    gains = [(row.after - row.before, row.stack) for row in finding.growth if finding.subroutine in row.stack]
    left = _MOST_OF_THE_GROWTH * sum(gain for gain, _ in gains if gain > 0)
    for gain, stack in sorted(gains, reverse=True):
        if left > 0:
            yield stack
            left -= gain
