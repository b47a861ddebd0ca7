"""Judges a suite as a whole, by the geometric mean of its benchmarks' changes."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from perfsift.bench.analysis.shifts import level_of
from perfsift.bench.measurements import KEY, Judgement, Measurements, Overall
from perfsift.bench.results.baseline import FALSE_ALARMS, LEAST_RUNS

_LEAST_BENCHMARKS = 3


def judge_together(judged: Sequence[tuple[Judgement, Measurements]], least: float) -> Overall | None:
    """Return the change of the geometric mean, against Student's prediction interval for it.

    Each judgement comes with the runs of its baseline. The mean's noise has two parts: that of each benchmark alone,
    which all their runs tell well, and what a run's benchmarks share, which few runs tell poorly. The degrees of
    freedom are Satterthwaite's for that sum. It is worse only if most benchmarks are worse by `least`.
    """
    changes, variances, freedoms = [], [], []
    by_run: dict[str, list[float]] = {}
    for judgement, segment in judged:
        if judgement.value and judgement.value > 0 and len(segment.values) > 1 and (segment.values > 0).all():
            sign, logs = judgement.sign, np.log(segment.values)
            level = level_of(logs)
            changes.append(sign * (math.log(judgement.value) - level.mean))
            variances.append(level.deviation**2)
            freedoms.append(level.count - 1)
            for run, change in zip(segment.runs, (sign * (logs - level.mean)).tolist(), strict=True):
                by_run.setdefault(run.attributes[KEY], []).append(change)
    means = [np.mean(run_changes) for run_changes in by_run.values() if len(run_changes) > 1]
    if len(changes) < _LEAST_BENCHMARKS or len(means) < LEAST_RUNS:
        return None
    level, change = level_of(np.array(means)), float(np.mean(changes))
    own = np.array(variances) / len(changes) ** 2
    parts = np.append(own, max(level.deviation**2 - own.sum(), 0))
    variance = float(parts.sum())
    freedom = 1 / ((parts / variance) ** 2 / [*freedoms, level.count - 1]).sum() if variance else 1
    error = math.sqrt(variance + max(level.error**2, variance / level.count))
    limit = max(level.mean + float(stdtrit(freedom, 1 - FALSE_ALARMS / 2)) * error, math.log1p(least))
    is_broad = bool(np.median(changes) > math.log1p(least))
    return Overall(len(changes), _relative(change), _relative(limit), change > limit and is_broad)


def _relative(logarithm: float) -> float:
    return math.expm1(min(logarithm, 50))
