"""Compares a run's benchmarks with their earlier runs, each alone and all together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.bench.analysis.changes import zero_means_failure
from perfsift.bench.measurements import KEY, Baseline, Judgement, Measurements, Overall, Reason
from perfsift.bench.results.baseline import FALSE_ALARMS, LEAST_RUNS, baseline_of
from perfsift.bench.results.environments import Environment, comparable_runs, differences, under_other_names
from perfsift.bench.results.overall import judge_together
from perfsift.bench.results.tails import slow_mode, widened
from perfsift.core.model import Floats
from perfsift.detect.interface import Detector
from perfsift.tables.quantities import convert, scale

MARGIN = 0.1  # the change that matters, unless a user names another

_FAR = 6  # deviations, which a range exceeds only when there are few runs
_SUSPECT = 3  # deviations, from which a rise is worth measuring again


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
        speeds = [(judgement, segment) for judgement, segment in judged if segment and is_speed(judgement.unit)]
        jump, alpha = slow_mode(segment.values for _, segment in speeds), FALSE_ALARMS / max(len(latest), 1)
        judgements = []
        for (judgement, segment), new in zip(judged, latest, strict=True):
            if judgement.reason == "other-machine" and judgement.environment in with_baseline:
                judgements.append(replace(judgement, reason="new"))  # this machine has other baselines
            elif segment and is_speed(judgement.unit) and len(new.values) < LEAST_RUNS:  # a median ignores slow modes
                judgements.append(self._with_tails(judgement, segment.values, jump, alpha))
            else:
                judgements.append(judgement)
        noisy = [(judgement, segment) for judgement, segment in speeds if judgement.reason]
        least = max(self.least, self.margin / 2)
        overalls = [overall for group in (speeds, noisy) if (overall := judge_together(group, least))]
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
            return replace(judgement, reason=None if baseline else "new", suspect=bool(baseline))
        rise = judgement.sign * (value - baseline.mean)
        is_suspect = rise > max(self.margin / 2 * abs(baseline.mean), _SUSPECT * baseline.deviation)
        reason = self._undecided_reason(judgement, baseline, float(earlier.values[-1]))
        return replace(judgement, reason=reason, suspect=is_suspect)

    def _with_tails(self, judgement: Judgement, segment: Floats, jump: float, alpha: float) -> Judgement:
        """Return the judgement against a range that allows for slow modes."""
        if not judgement.baseline:
            return judgement
        baseline = widened(judgement.baseline, segment, jump, alpha, self.margin, judgement.higher_is_better)
        judgement = replace(judgement, baseline=baseline)
        is_noisy = judgement.status == "unchanged" and (baseline.detectable or 0) > self.margin
        return replace(judgement, reason="noise") if is_noisy else judgement

    def _against_history(
        self, new: Measurements, histories: Mapping[str, Measurements], others: int
    ) -> tuple[Judgement, Measurements | None]:
        """Return a benchmark's judgement against its comparable earlier runs, and the runs of its baseline."""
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
            if not judgement.baseline:
                return judgement, None
            ran = np.flatnonzero(earlier.values > 0) if zero_means_failure(earlier) else np.arange(len(earlier.values))
            return judgement, earlier.take(ran[-judgement.baseline.runs :])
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
