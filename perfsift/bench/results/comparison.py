"""Compares a run's benchmarks with their earlier runs, each alone and all together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from perfsift.bench.analysis.changes import zero_means_failure
from perfsift.bench.analysis.shifts import level_of
from perfsift.bench.measurements import KEY, Baseline, Judgement, Measurements, Overall, Reason
from perfsift.bench.results.baseline import FALSE_ALARMS, LEAST_RUNS, baseline_of
from perfsift.bench.results.environments import Environment, comparable_runs, differences, under_other_names
from perfsift.detect.interface import Detector
from perfsift.tables.quantities import convert, scale

MARGIN = 0.1  # the change that matters, unless a user names another

_FAR = 6  # deviations, which a range exceeds only when there are few runs


def margin_for(least: float) -> float:
    """Return the default margin, which leaves room for noise above the least change that counts."""
    return max(MARGIN, 2 * least)


@dataclass(frozen=True)
class Judge:
    detector: Detector
    least: float  # the smallest relative change that counts
    margin: float  # a benchmark is unchanged only if a change of this size would have shown

    def run(
        self, latest: Sequence[Measurements], histories: Mapping[str, Measurements]
    ) -> tuple[list[Judgement], Overall | None]:
        """Return a judgement for each benchmark, and one for their geometric mean.

        `latest` has the repeats of each benchmark, and `histories` the runs before them.
        """
        judged = [self._against_history(new, histories, len(latest) - 1) for new in latest]
        with_baseline = [judgement.environment for judgement, _ in judged if judgement.baseline]
        judgements = [  # on a machine that has other baselines, this benchmark is merely new
            replace(judgement, reason="new")
            if judgement.reason == "other-machine" and judgement.environment in with_baseline
            else judgement
            for judgement, _ in judged
        ]
        speeds = [
            (judgement, earlier)
            for judgement, earlier in judged
            if earlier and judgement.relative is not None and is_speed(judgement.unit)
        ]
        noisy = [(judgement, earlier) for judgement, earlier in speeds if judgement.reason]
        overalls = [overall for group in (speeds, noisy) if (overall := self._overall(group))]
        return judgements, max(overalls, key=lambda overall: overall.is_worse, default=None)

    def benchmark(self, new: Measurements, earlier: Measurements, others: int) -> Judgement:
        """Return the judgement of one benchmark against earlier runs of the same environment and unit."""
        values = new.values
        if zero_means_failure(earlier):
            values, earlier = values[values > 0], earlier.take(np.flatnonzero(earlier.values > 0))
        if not len(values):
            return Judgement(new.metric, new.unit, new.higher_is_better, None, reason="failed")
        earlier = replace(earlier, higher_is_better=new.higher_is_better)
        baseline = baseline_of(earlier, self.detector, values, others, self.least)
        value = float(np.median(values))
        judgement = Judgement(new.metric, new.unit, new.higher_is_better, value, baseline, directed=new.directed)
        if not baseline or judgement.status == "regression":
            return replace(judgement, reason=None if baseline else "new")
        return replace(judgement, reason=self._undecided_reason(judgement, baseline, float(earlier.values[-1])))

    def _against_history(
        self, new: Measurements, histories: Mapping[str, Measurements], others: int
    ) -> tuple[Judgement, Measurements | None]:
        """Return a benchmark's judgement against its comparable earlier runs, and those runs."""
        environment = new.runs[-1].environment if new.runs else {}
        new = comparable_runs(new, environment)
        history = histories.get(new.metric, new.take(np.arange(0)))
        if history.higher_is_better and not new.directed:  # the base was told so
            new = replace(new, higher_is_better=True, directed=True)
        alike = comparable_runs(history, environment)
        earlier = replace(alike, values=alike.values * convert(history.unit, new.unit), unit=new.unit)
        earlier = earlier.take(np.flatnonzero(np.isfinite(earlier.values)))
        judgement = replace(self.benchmark(new, earlier, others), environment=environment)
        if judgement.reason != "new":
            return judgement, earlier
        if len(alike.values) >= LEAST_RUNS:
            return replace(judgement, reason="other-unit"), None
        runs = [*under_other_names(new.metric, environment, histories), *history.runs]
        unlike = [run.environment for run in runs if differences(environment, run.environment)]
        if unlike and len(runs) >= LEAST_RUNS:
            return replace(judgement, reason="other-machine", base_environment=unlike[-1]), None
        return judgement, None

    def _undecided_reason(self, judgement: Judgement, baseline: Baseline, last: float) -> Reason | None:
        """Return why a value that is not a regression may still hide one, if it may.

        `last` is the base's last value.
        """
        value, sign = judgement.value or 0, judgement.sign
        has_left = sign * (last - (baseline.high if judgement.higher_is_better else baseline.low)) < 0
        if has_left and sign * (value - last) > max(self.margin * abs(last), _FAR * baseline.deviation):
            return "base-changed"
        is_sensitive = baseline.detectable is not None and baseline.detectable <= self.margin
        if is_sensitive or judgement.status in ("improvement", "lower"):
            return None
        is_far = sign * (value - baseline.mean) > max(self.margin * abs(baseline.mean), _FAR * baseline.deviation)
        return "few-runs" if is_far and baseline.runs < 2 * LEAST_RUNS else "noise"

    def _overall(self, judged: Sequence[tuple[Judgement, Measurements]]) -> Overall | None:
        """Return the change of the geometric mean, against Student's prediction interval from the earlier runs' means.

        Noise of single benchmarks averages out in it, and noise that they share, as on a busy runner, does not.
        """
        changes: list[float] = []
        by_run: dict[str, list[float]] = {}
        for judgement, earlier in judged:
            runs = judgement.baseline.runs if judgement.baseline else 1
            segment = earlier.take(np.arange(len(earlier.values))[-runs:])
            if judgement.value and judgement.value > 0 and (segment.values > 0).all():
                sign, logs = judgement.sign, np.log(segment.values)
                middle = level_of(logs).mean
                changes.append(sign * (math.log(judgement.value) - middle))
                for run, change in zip(segment.runs, (sign * (logs - middle)).tolist(), strict=True):
                    by_run.setdefault(run.attributes[KEY], []).append(change)
        means = [np.mean(run_changes) for run_changes in by_run.values() if len(run_changes) > 1]
        if len(changes) < LEAST_RUNS or len(means) < LEAST_RUNS:
            return None
        level, change = level_of(np.array(means)), float(np.mean(changes))
        half_width = float(stdtrit(level.count - 1, 1 - FALSE_ALARMS / 2)) * math.hypot(level.deviation, level.error)
        least = math.log1p(max(self.least, self.margin / 2))
        limit = max(level.mean + half_width, least)
        is_broad = bool(np.median(changes) > least)
        return Overall(len(changes), _relative(change), _relative(limit), change > limit and is_broad)


def missing(
    latest: Sequence[Measurements], histories: Mapping[str, Measurements], environment: Environment
) -> Iterator[Judgement]:
    """Yield a judgement for each benchmark that this run lacks, though the base last uploaded it with this run's
    others.

    So a part of a suite is compared with that part alone, and a benchmark that the base has dropped is not missed.
    """
    present = {series.metric for series in latest}
    ends = {metric: history.runs[-1] for metric, history in histories.items() if history.runs}
    unseen = present & ends.keys()
    last = sorted((ends[metric] for metric in unseen or ends), key=lambda run: -(run.time or 0))
    uploads: dict[str, set[str]] = {run.attributes[KEY]: set() for run in last}
    for metric, history in histories.items():
        for key in uploads.keys() & {run.attributes[KEY] for run in history.runs}:
            uploads[key].add(metric)
    expected = set() if unseen else next(iter(uploads.values()), set())  # where every name is new
    while unseen:  # as few uploads as hold them all, since parts may share a benchmark
        part = max(uploads.values(), key=lambda metrics: len(metrics & unseen))
        expected, unseen = expected | part, unseen - part
    for metric in sorted(expected - present):
        if len(comparable_runs(history := histories[metric], environment).runs) >= LEAST_RUNS:
            yield Judgement(metric, history.unit, history.higher_is_better, None, reason="missing")


def is_speed(unit: str) -> bool:
    """Return whether the unit may be a time or a rate. Sizes and counts of allocations say nothing of speed."""
    return not unit or "time" in scale(unit).kind.split("/")


def _relative(logarithm: float) -> float:
    return math.expm1(min(logarithm, 50))
