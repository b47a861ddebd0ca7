"""The reasons why a gate that has found no regression still cannot pass a run or a history."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from perfsift.bench.analysis.changes import MIN_VALUES
from perfsift.bench.detectors.registry import DEFAULT, create
from perfsift.bench.measurements import Doubt, JudgedRun, Judgement, Measurements, Reason
from perfsift.bench.results.comparison import Judge, is_speed, margin_for
from perfsift.core.model import Ints
from perfsift.core.units import counted
from perfsift.tables.names import matches
from perfsift.tables.quantities import scale

_NOISY_MARGINS = 2.5  # margins
_ALLOW = "let them through with --allow-unjudged NAME"
_DOUBTS: dict[Reason, tuple[str, str]] = {
    "failed": ("{count} gave no value", "Check that they ran."),
    "other-machine": (
        "{base} ran {count} on another machine or runtime",
        f"Run it on the same kind of machine, add three runs of {{base}} on this one, or {_ALLOW}.",
    ),
    "missing": ("this run lacks {count} of {base}", f"Check that they ran. If they were removed on purpose, {_ALLOW}."),
    "other-unit": (
        "the unit of {count} is missing, or does not convert to that of {base}",
        f"If that is meant, {_ALLOW}.",
    ),
    "new": (
        "there is no baseline for {count}",
        "Add results of {base} first, or let them through with --allow-missing-baseline.",
    ),
    "few-runs": ("{count} got much worse, but {base} has too few runs to be sure", "Add runs of {base}."),
    "base-changed": (
        "the last run of {base} was much better than this one in {count}, and no other run confirms that yet",
        "Bring the branch up to date, or add runs of {base}.",
    ),
}
_DETECTABLE = 5  # standard errors, from which the detectors find a step
_MAX_REFERENCES = 4
_SEARCHED_RUNS = 5000  # the last values of a series


def doubt_about(run: JudgedRun, allow_new: bool, allowed: Sequence[str]) -> Doubt | None:
    """Return the first reason why the run cannot pass, if any. Noise is one only if every benchmark is noisy."""
    if run.failure:
        return Doubt(f"the benchmarks did not finish ({run.failure})", "Fix that, and run them again.")
    counting = [
        judgement for judgement in run.judgements if not (judgement.reason and matches(judgement.metric, allowed))
    ]
    for reason, (cause, remedy) in _DOUBTS.items():
        if (count := sum(judgement.reason == reason for judgement in counting)) and not (reason == "new" and allow_new):
            words = {"count": counted(count, "benchmark"), "base": run.base}
            return Doubt(cause.format(**words), remedy.format(**words))
    compared = [judgement for judgement in counting if judgement.baseline]
    varying = [result for result in compared if result.unit or (result.baseline and result.baseline.deviation)]
    speeds = [result for result in varying if is_speed(result.unit)] or compared  # a bare constant is not a time
    if not run.judgements:
        return Doubt("the last run has no benchmarks", "Check that they ran.")
    is_all_noise = bool(speeds) and all(judgement.reason == "noise" for judgement in speeds)
    if is_all_noise and not _rules_out_large_change(speeds, run.margin):
        remedy = f"Add runs of {run.base}, give several runs of this revision, or accept a wider --margin."
        return Doubt(f"no benchmark is steady enough to show a change of {run.margin * 100:g}%", remedy)
    return None


def _rules_out_large_change(noisy: Sequence[Judgement], margin: float) -> bool:
    """Return whether they are only a little too noisy, as on a shared runner, and none is worse by the margin."""
    baselines = [judgement.baseline for judgement in noisy if judgement.baseline]
    detectable = [baseline.detectable for baseline in baselines if baseline.detectable is not None]
    rises = [judgement.sign * (judgement.relative or 0) for judgement in noisy]
    return bool(detectable) and min(detectable) <= _NOISY_MARGINS * margin and max(rises) < margin


def doubt_about_histories(series: Sequence[Measurements], least: float = 0, recent: int | None = None) -> Doubt | None:
    """Return the first reason why these histories cannot pass, if any.

    Detectors skip gaps and need several runs of a new level, so finding no change says nothing of the last run.
    """
    margin = margin_for(least)
    judge, live = Judge(create(DEFAULT, {}), margin, margin), []
    references = _reference_series(series)
    for history in series:
        if history.runs and (failure := history.runs[-1].failure):
            return Doubt(f"the last run did not finish ({failure})", "Fix that, and run it again.")
        has_value = np.isfinite(history.values)
        if (gap := _runs_since_vanished(history, references)) and gap <= (recent or gap):
            remedy = "Check that it ran. If it was removed, choose the other metrics, or only the recent runs."
            return Doubt(f"{history.metric} has no value in the last {counted(gap, 'run')}", remedy)
        if has_value.any() and not has_value[-2:].any():  # it ended before the recent runs, or was a suite of its own
            continue
        if has_value.sum() < MIN_VALUES:
            return Doubt(f"{history.metric} has too few values to be judged", "Add runs, or choose the other metrics.")
        rows = np.flatnonzero(has_value)
        last = judge.benchmark(history.take(rows[-1:]), history.take(rows[:-1]), len(series) - 1)
        if last.value is None:
            return Doubt(f"{history.metric} has a time of 0 or less in its last run", "Check that the benchmark ran.")
        if not (has_value[-1] or _alternates(history, has_value)):
            remedy = "Check that it ran, or choose the other metrics."
            return Doubt(f"the last run has no value for {history.metric}", remedy)
        if last.status == "regression" or (recent != 1 and _is_worse_twice(judge, history.take(rows), len(series) - 1)):
            cause = f"{history.metric} is much worse in the last run, but it takes several runs to be sure of a change"
            return Doubt(cause, "Add runs. `perfsift results compare` judges a single one.")
        live.append(replace(history, values=history.values[rows]))
    if series and not live:
        return Doubt("the last runs have no values", "Check that the benchmarks ran.")
    if live and all(scale(history.unit).kind == "time" and not history.values.any() for history in live):
        return Doubt(f"{live[0].metric} is 0 in every run", "Check that the benchmark ran, or give more digits.")
    # A series that is always 0 does not show that the rest is steady, and a constant without a unit is not a time.
    live = [history for history in live if history.values.any()]
    varying = [history for history in live if history.unit or np.ptp(history.values)]
    speeds = [history for history in varying if is_speed(history.unit)] or live
    if speeds and all(_is_too_noisy(history, margin, recent) for history in speeds):
        remedy = "Add runs, or reduce their noise."
        return Doubt(f"no series is steady enough to show a change of {margin * 100:g}%", remedy)
    return None


def _is_worse_twice(judge: Judge, series: Measurements, others: int) -> bool:
    """Return whether the last run is worse than all but the one before it, which must not serve as its baseline."""
    rows = np.arange(len(series.values))
    return judge.benchmark(series.take(rows[-1:]), series.take(rows[:-2]), others).status == "regression"


def _alternates(series: Measurements, has_value: np.typing.NDArray[np.bool_]) -> bool:
    """Return whether the series' last run has no value only because another part of the suite, or machine, ran last."""
    before, last = series.runs[-2], series.runs[-1]
    is_same_revision = last.revision is not None and last.revision == before.revision
    return is_same_revision or has_value[has_value.argmax() :].mean() < 2 / 3


def _is_too_noisy(series: Measurements, margin: float, recent: int | None) -> bool:
    """Return whether a step of `margin`, in the middle or where the recent runs begin, would be lost in the noise."""
    values = series.values
    deviation = float(np.median(np.abs(np.diff(values)))) / 0.954  # the median of |a - b| for normal a and b
    after = min(recent or len(values), len(values) // 2)
    error = deviation * math.sqrt(1 / after + 1 / (len(values) - after))
    return _DETECTABLE * error > margin * abs(float(np.median(values)))


def _reference_series(series: Sequence[Measurements]) -> list[Measurements]:
    """Return the longest series for each run at which some series ends, longest first."""
    longest = {}
    for history in sorted(series, key=lambda history: np.isfinite(history.values).sum()):
        if len(rows := _finite_rows(history)):
            longest[history.source, _identity(history, int(rows[-1]))] = history
    return sorted(longest.values(), key=lambda history: -len(_finite_rows(history)))


def _runs_since_vanished(series: Measurements, others: Sequence[Measurements]) -> int:
    """Return how many runs its suite has had since this benchmark's last value, or 0 if it has not vanished.

    An intermittent benchmark, such as a nightly one, has vanished once its gap is twice its longest so far.
    """
    if not len(rows := _finite_rows(series)):
        return 0
    last = _identity(series, int(rows[-1]))
    # The longest come first, and only a few are tried, as each row of a large suite may have a time of its own.
    for other in islice((other for other in others if other.source == series.source), _MAX_REFERENCES):
        if _identity(other, int(_finite_rows(other)[-1])) != last:
            places, count, is_exact = _positions_among(series, other)
            if len(places) > (0 if is_exact else 2):
                is_intermittent = not is_exact or len(places) < 2 / 3 * (places[-1] - places[0] + 1)
                if (gap := count - 1 - int(places[-1])) > (2 * np.diff(places).max() if is_intermittent else 0):
                    return gap
    return 0


def _positions_among(series: Measurements, other: Measurements) -> tuple[Ints, int, bool]:
    """Return the series' positions among the other's runs, their number, and whether runs or only times match."""
    keys, other_keys = (
        [_identity(history, row) for row in _finite_rows(history)[-_SEARCHED_RUNS:].tolist()]
        for history in (series, other)
    )
    place_of = {key: place for place, key in enumerate(dict.fromkeys(other_keys))}
    if keys[-1] in place_of:
        return np.unique([place_of[key] for key in keys if key in place_of]), len(place_of), True
    times, other_times = (
        sorted(
            {
                time
                for row in _finite_rows(history)[-_SEARCHED_RUNS:].tolist()
                if (time := history.runs[row].time) is not None
            }
        )
        for history in (series, other)
    )
    return np.unique(np.searchsorted(other_times, times, "right") - 1), len(other_times), False


def _finite_rows(series: Measurements) -> Ints:
    return np.flatnonzero(np.isfinite(series.values))


def _identity(series: Measurements, row: int) -> Hashable:
    """Return what identifies a run across series, which in a long table have rows of their own."""
    run = series.runs[row]
    return run.revision or (row if not run.label and run.time is None else (run.label, run.time))
