"""When a history in which a detector found no regression still cannot be called fine."""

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

_MUCH = 2.5  # margins
_ALLOW = "let them through with --allow-unjudged NAME"
_DOUBTS: dict[Reason, tuple[str, str]] = {
    "failed": ("{count} gave no value", "Check that they ran."),
    "other-machine": (
        "{base} ran {count} on another machine or runtime",
        f"Run it on a like machine, add three runs of {{base}} on this one, or {_ALLOW}.",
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
        "the last run of {base} was much better than this one in {count}, and no other bears it out yet",
        "Bring the branch up to date, or add runs of {base}.",
    ),
}
_SHOWS = 5  # standard errors, from which the detectors find a step
_WITNESSES = 4
_LOOKED_AT = 5000  # the last values of a series


def doubt_about(run: JudgedRun, allow_new: bool, allowed: Sequence[str]) -> Doubt | None:
    """The first thing in the way. A noisy benchmark is none, unless there is no other to go by."""
    if run.failure:
        return Doubt(f"the benchmarks did not finish ({run.failure})", "Mend that, and run them again.")
    counting = [
        judgement for judgement in run.judgements if not (judgement.reason and matches(judgement.metric, allowed))
    ]
    for reason, (cause, remedy) in _DOUBTS.items():
        if (count := sum(judgement.reason == reason for judgement in counting)) and not (reason == "new" and allow_new):
            words = {"count": counted(count, "benchmark"), "base": run.base}
            return Doubt(cause.format(**words), remedy.format(**words))
    compared = [judgement for judgement in counting if judgement.baseline]
    varying = [
        judgement for judgement in compared if judgement.unit or (judgement.baseline and judgement.baseline.deviation)
    ]
    speeds = [
        judgement for judgement in varying if is_speed(judgement.unit)
    ] or compared  # a bare number that never varies is no time
    if not run.judgements:
        return Doubt("the last run has no benchmarks", "Check that they ran.")
    if speeds and all(judgement.reason == "noise" for judgement in speeds) and not _rules_out_much(speeds, run.margin):
        remedy = f"Add runs of {run.base}, give several runs of this revision, or accept a wider --margin."
        return Doubt(f"no benchmark is steady enough to show a change of {run.margin * 100:g}%", remedy)
    return None


def _rules_out_much(noisy: Sequence[Judgement], margin: float) -> bool:
    """Whether they are only a little too noisy, as on a shared runner, and none looks worse by the margin."""
    reaches = [
        judgement.baseline.detectable
        for judgement in noisy
        if judgement.baseline and judgement.baseline.detectable is not None
    ]
    rises = [(-1 if judgement.higher_is_better else 1) * (judgement.relative or 0) for judgement in noisy]
    return bool(reaches) and min(reaches) <= _MUCH * margin and max(rises) < margin


def doubt_about_histories(series: Sequence[Measurements], least: float = 0, recent: int | None = None) -> Doubt | None:
    """Detectors skip gaps and need several runs of a new level, so they do not speak for a history's last run."""
    margin = margin_for(least)
    judge, live = Judge(create(DEFAULT, {}), margin, margin), []
    ahead = one_for_each_ending(series)
    for history in series:
        if history.runs and (failure := history.runs[-1].failure):
            return Doubt(f"the last run did not finish ({failure})", "Mend that, and run it again.")
        has_value = np.isfinite(history.values)
        if (gap := gap_of_vanished(history, ahead)) and gap <= (recent or gap):
            remedy = "Check that it ran. If it was removed, choose the other metrics, or only the recent runs."
            return Doubt(f"{history.metric} has no value in the last {counted(gap, 'run')}", remedy)
        if has_value.any() and not has_value[-2:].any():  # it ended before the recent runs, or was a suite of its own
            continue
        if has_value.sum() < MIN_VALUES:
            return Doubt(f"{history.metric} has too few values to be judged", "Add runs, or choose the other metrics.")
        rows = np.flatnonzero(has_value)
        last = judge.one(history.take(rows[-1:]), history.take(rows[:-1]), len(series) - 1)
        if last.value is None:
            return Doubt(f"{history.metric} has a time of 0 or less in its last run", "Check that the benchmark ran.")
        if not (has_value[-1] or _takes_turns(history, has_value)):
            return Doubt(
                f"the last run has no value for {history.metric}", "Check that it ran, or choose the other metrics."
            )
        if last.status == "regression" or (recent != 1 and _is_worse_twice(judge, history.take(rows), len(series) - 1)):
            cause = f"{history.metric} is much worse in the last run, but it takes several runs to be sure of a change"
            return Doubt(cause, "Add runs. `perfsift results compare` judges a single one.")
        live.append(replace(history, values=history.values[rows]))
    if series and not live:
        return Doubt("the last runs have no values", "Check that the benchmarks ran.")
    if live and all(scale(history.unit).kind == "time" and not history.values.any() for history in live):
        return Doubt(f"{live[0].metric} is 0 in every run", "Check that the benchmark ran, or give more digits.")
    live = [
        history for history in live if history.values.any()
    ]  # what is always 0 does not show that the rest is steady
    varying = [
        history for history in live if history.unit or np.ptp(history.values)
    ]  # a bare number that never varies is no time
    speeds = [history for history in varying if is_speed(history.unit)] or live
    if speeds and all(_is_too_noisy(history, margin, recent) for history in speeds):
        return Doubt(f"no series is steady enough to show a change of {margin * 100:g}%", "Add runs, or steady them.")
    return None


def _is_worse_twice(judge: Judge, series: Measurements, others: int) -> bool:
    """Two runs of a new level are too few for a detector, and the first must not excuse the second."""
    rows = np.arange(len(series.values))
    return judge.one(series.take(rows[-1:]), series.take(rows[:-2]), others).status == "regression"


def _takes_turns(series: Measurements, has_value: np.typing.NDArray[np.bool_]) -> bool:
    """Whether its gap at the end is only another part of the suite, or another machine, having run last."""
    before, last = series.runs[-2], series.runs[-1]
    is_same_revision = last.revision is not None and last.revision == before.revision
    return is_same_revision or has_value[has_value.argmax() :].mean() < 2 / 3


def _is_too_noisy(series: Measurements, margin: float, recent: int | None) -> bool:
    """For a step in the middle, or where the recent runs begin. The noise is that between neighbours."""
    values = series.values
    deviation = float(np.median(np.abs(np.diff(values)))) / 0.954  # the median of |a - b| for normal a and b
    after = min(recent or len(values), len(values) // 2)
    error = deviation * math.sqrt(1 / after + 1 / (len(values) - after))
    return _SHOWS * error > margin * abs(float(np.median(values)))


def one_for_each_ending(series: Sequence[Measurements]) -> list[Measurements]:
    """Of the series whose last values are of one run, the one with most values."""
    fullest = {}
    for history in sorted(series, key=lambda history: np.isfinite(history.values).sum()):
        if len(rows := _valued(history)):
            fullest[history.source, _identity(history, int(rows[-1]))] = history
    return sorted(fullest.values(), key=lambda history: -len(_valued(history)))


def gap_of_vanished(series: Measurements, others: Sequence[Measurements]) -> int:
    """How many runs another benchmark that ran beside this one has had since its last value, or else 0.

    One that often sits out, as a nightly one does, has vanished when it has done so for twice as long as ever.
    """
    if not len(rows := _valued(series)):
        return 0
    last = _identity(series, int(rows[-1]))
    # The fullest come first, and only a few are asked, as each row of a large suite may have a time of its own.
    for other in islice((other for other in others if other.source == series.source), _WITNESSES):
        if _identity(other, int(_valued(other)[-1])) != last:
            places, count, is_exact = _places(series, other)
            if len(places) > (0 if is_exact else 2):
                sits_out = not is_exact or len(places) < 2 / 3 * (places[-1] - places[0] + 1)
                if (gap := count - 1 - int(places[-1])) > (2 * np.diff(places).max() if sits_out else 0):
                    return gap
    return 0


def _places(series: Measurements, other: Measurements) -> tuple[Ints, int, bool]:
    """Where its runs lie among the other's, how many those are, and whether the two share runs or only times."""
    keys, other_keys = (
        [_identity(history, row) for row in _valued(history)[-_LOOKED_AT:].tolist()] for history in (series, other)
    )
    place_of = {key: place for place, key in enumerate(dict.fromkeys(other_keys))}
    if keys[-1] in place_of:
        return np.unique([place_of[key] for key in keys if key in place_of]), len(place_of), True
    times, their_times = (
        sorted(
            {time for row in _valued(history)[-_LOOKED_AT:].tolist() if (time := history.runs[row].time) is not None}
        )
        for history in (series, other)
    )
    return np.unique(np.searchsorted(their_times, times, "right") - 1), len(their_times), False


def _valued(series: Measurements) -> Ints:
    return np.flatnonzero(np.isfinite(series.values))


def _identity(series: Measurements, row: int) -> Hashable:
    """What a run is known by in other series, which in a long table have rows of their own."""
    run = series.runs[row]
    return run.revision or (row if not run.label and run.time is None else (run.label, run.time))
