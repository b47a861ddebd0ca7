"""From trials to a history: the loop that spends a budget, and the record of what it learnt."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.bench.history.acquisition import Progress, next_revision
from perfsift.bench.history.kernels import KERNELS
from perfsift.bench.history.records import Estimate, History, Revision, Step, Trial

MOST_RUNS = 1000  # the model's cost grows with their cube
FAILURES_TO_GIVE_UP = 6  # before any success
_LEAST_TO_CONCLUDE = 6


@dataclass(frozen=True)
class Campaign:
    """With `ranges`, only they are measured, and only until each has a step that is pinned."""

    revisions: Sequence[Revision]
    budget: int
    kernel: str = "brownian"
    strategy: str = "steps"
    higher_is_better: bool = False
    ranges: Sequence[tuple[int, int]] = ()

    @cached_property
    def index_of(self) -> dict[str, int]:
        return {revision.name: index for index, revision in enumerate(self.revisions)}

    def trials(self, earlier: Sequence[Trial], measure: Callable[[Revision], Trial]) -> Iterator[Trial]:
        """The new trials, each as soon as it is made."""
        trials = list(earlier)
        while len(trials) < self.budget:
            progress = self._progress(trials)
            if (len(trials) >= FAILURES_TO_GIVE_UP and not progress.measured) or self._is_filled_in(progress):
                return
            if (index := next_revision(progress, self.strategy)) is None:
                return
            trials.append(measure(self.revisions[index]))
            yield trials[-1]

    def history(self, trials: Sequence[Trial], command: str = "") -> History:
        """At least one trial has a value."""
        progress = self._progress(trials)
        failures = {trial.revision: trial.failure for trial in trials if trial.value is None}
        curves = zip(*(curve.tolist() for curve in progress.belief.curve()), strict=True)
        estimates = []
        for index, (revision, (value, low, high)) in enumerate(zip(self.revisions, curves, strict=True)):
            values = tuple(progress.measured.get(index, ()))
            failure = "" if values else failures.get(revision.name, "")
            estimates.append(Estimate(revision, value, low, high, values, failure))
        return History(estimates, self._steps(progress), len(trials), command)

    def _progress(self, trials: Sequence[Trial]) -> Progress:
        measured, failed = defaultdict(list), set()
        for trial in trials:
            if trial.value is None:
                failed.add(self.index_of[trial.revision])
            else:
                measured[self.index_of[trial.revision]].append(trial.value)
        count = len(self.revisions)
        ranges = self.ranges or [(0, count - 1)]
        return Progress(count, ranges, dict(measured), failed, KERNELS[self.kernel], self.higher_is_better)

    def _steps(self, progress: Progress) -> list[Step]:
        belief, steps = progress.belief, []
        for jump, start in zip(belief.jumps, belief.starts.tolist(), strict=True):
            if jump.is_sure:
                first, last = jump.suspects
                before, after = belief.in_units(belief.likeliest(np.array([start - 1, start]))[0]).tolist()
                is_worse = (after > before) != self.higher_is_better
                steps.append(Step(start, min(first, start), max(last, start), before, after, is_worse))
        return steps

    def _is_filled_in(self, progress: Progress) -> bool:
        if not self.ranges or len(progress.measured) < _LEAST_TO_CONCLUDE:
            return False
        steps = self._steps(progress)
        found = [[step for step in steps if first < step.index <= last] for first, last in self.ranges]
        return all(in_range and all(step.is_pinned for step in in_range) for in_range in found)
