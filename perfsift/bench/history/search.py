"""The active learning loop of `perfsift history`: spends a budget of runs, and estimates the history from them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perfsift.bench.history.acquisition import SearchState, next_revision
from perfsift.bench.history.kernels import KERNELS
from perfsift.bench.history.records import Estimate, History, Revision, Step, Trial

MOST_RUNS = 1000  # the model's cost grows with their cube
FAILURES_TO_GIVE_UP = 6  # before any success
_LEAST_TO_CONCLUDE = 6


@dataclass(frozen=True)
class Campaign:
    """The plan of one search. With `ranges`, only they are measured, until each has a step located to one commit."""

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
        """Yield each new trial as soon as `measure` has made it."""
        trials = list(earlier)
        while len(trials) < self.budget:
            state = self._state(trials)
            if (len(trials) >= FAILURES_TO_GIVE_UP and not state.measured) or self._is_filled_in(state):
                return
            if (index := next_revision(state, self.strategy)) is None:
                return
            trials.append(measure(self.revisions[index]))
            yield trials[-1]

    def history(self, trials: Sequence[Trial], command: str = "") -> History:
        """Return the estimates and the steps. At least one trial must have a value."""
        state = self._state(trials)
        failures = {trial.revision: trial.failure for trial in trials if trial.value is None}
        curves = zip(*(curve.tolist() for curve in state.posterior.curve()), strict=True)
        estimates = []
        for index, (revision, (value, low, high)) in enumerate(zip(self.revisions, curves, strict=True)):
            values = tuple(state.measured.get(index, ()))
            failure = "" if values else failures.get(revision.name, "")
            estimates.append(Estimate(revision, value, low, high, values, failure))
        return History(estimates, self._steps(state), len(trials), command)

    def _state(self, trials: Sequence[Trial]) -> SearchState:
        measured, failed = defaultdict(list), set()
        for trial in trials:
            if trial.value is None:
                failed.add(self.index_of[trial.revision])
            else:
                measured[self.index_of[trial.revision]].append(trial.value)
        count = len(self.revisions)
        ranges = self.ranges or [(0, count - 1)]
        return SearchState(count, ranges, dict(measured), failed, KERNELS[self.kernel], self.higher_is_better)

    def _steps(self, state: SearchState) -> list[Step]:
        posterior, steps = state.posterior, []
        for jump, start in zip(posterior.jumps, posterior.starts.tolist(), strict=True):
            if jump.is_sure:
                first, last = jump.suspects
                before, after = posterior.in_units(posterior.likeliest(np.array([start - 1, start]))[0]).tolist()
                is_worse = (after > before) != self.higher_is_better
                steps.append(Step(start, min(first, start), max(last, start), before, after, is_worse))
        return steps

    def _is_filled_in(self, state: SearchState) -> bool:
        if not self.ranges or len(state.measured) < _LEAST_TO_CONCLUDE:
            return False
        steps = self._steps(state)
        found = [[step for step in steps if first < step.index <= last] for first, last in self.ranges]
        return all(in_range and all(step.is_pinned for step in in_range) for in_range in found)
