"""When a history in which a detector found no regression still cannot be called fine."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.detect.registry import DEFAULT, create
from perfsift.ingest.results.quantities import scale
from perfsift.measurements import Doubt, Measurements, Run
from perfsift.pipeline.analysis.analyzing import LEAST_VALUES
from perfsift.pipeline.results.judging import Judge, is_speed, margin_for
from perfsift.units import counted

_SHOWS = 5  # standard errors, from which the detectors find a step


def doubt_about_histories(series: Sequence[Measurements], least: float = 0, recent: int | None = None) -> Doubt | None:
    """Detectors skip gaps and need several runs of a new level, so they do not speak for a history's last run."""
    margin = margin_for(least)
    judge, live = Judge(create(DEFAULT, {}), margin, margin), []
    ahead = _one_for_each_ending(series)
    for one in series:
        if one.runs and (failure := one.runs[-1].failure):
            return Doubt(f"the last run did not finish ({failure})", "Mend that, and run it again.")
        has_value = np.isfinite(one.values)
        if (gap := _gap_of_vanished(one, ahead)) and gap <= (recent or gap):
            remedy = "Check that it ran. If it was removed, choose the other metrics, or only the recent runs."
            return Doubt(f"{one.metric} has no value in the last {counted(gap, 'run')}", remedy)
        if has_value.any() and not has_value[-2:].any():  # it ended before the recent runs, or was a suite of its own
            continue
        if has_value.sum() < LEAST_VALUES:
            return Doubt(f"{one.metric} has too few values to be judged", "Add runs, or choose the other metrics.")
        rows = np.flatnonzero(has_value)
        last = judge.one(one.take(rows[-1:]), one.take(rows[:-1]), len(series) - 1)
        if last.value is None:
            return Doubt(f"{one.metric} has a time of 0 or less in its last run", "Check that the benchmark ran.")
        if not (has_value[-1] or _takes_turns(one, has_value)):
            return Doubt(
                f"the last run has no value for {one.metric}", "Check that it ran, or choose the other metrics."
            )
        if last.status == "regression" or (recent != 1 and _is_worse_twice(judge, one.take(rows), len(series) - 1)):
            cause = f"{one.metric} is much worse in the last run, but it takes several runs to be sure of a change"
            return Doubt(cause, "Add runs. `perfsift results compare` judges a single one.")
        live.append(replace(one, values=one.values[rows]))
    if series and not live:
        return Doubt("the last runs have no values", "Check that the benchmarks ran.")
    if live and all(scale(one.unit).kind == "time" and not one.values.any() for one in live):
        return Doubt(f"{live[0].metric} is 0 in every run", "Check that the benchmark ran, or give more digits.")
    live = [one for one in live if one.values.any()]  # what is always 0 does not show that the rest is steady
    varying = [one for one in live if one.unit or np.ptp(one.values)]  # a bare number that never varies is no time
    speeds = [one for one in varying if is_speed(one.unit)] or live
    if speeds and all(_is_too_noisy(one, margin, recent) for one in speeds):
        return Doubt(f"no series is steady enough to show a change of {margin * 100:g}%", "Add runs, or steady them.")
    return None


def _one_for_each_ending(series: Sequence[Measurements]) -> list[Measurements]:
    """Of the series whose last values are of one run, the one with most values."""
    fullest = {}
    for own in sorted(series, key=lambda own: np.isfinite(own.values).sum()):
        if len(rows := np.flatnonzero(np.isfinite(own.values))):
            key = _identity(own.runs[int(rows[-1])])
            fullest[own.source, key if any(key) else rows[-1]] = own
    return list(fullest.values())


def _gap_of_vanished(series: Measurements, everyone: Sequence[Measurements]) -> int:
    """The revisions that it lacks at its end, though another benchmark of its last run went on; or else 0.

    One that often sits out, as a nightly one does, has vanished when it has done so for twice as long as ever.
    """
    if not len(rows := np.flatnonzero(np.isfinite(series.values))):
        return 0
    last = series.runs[int(rows[-1])]
    for other in everyone:
        if other.source != series.source or not len(theirs := np.flatnonzero(np.isfinite(other.values))):
            continue
        if _identity(other.runs[int(theirs[-1])]) == _identity(last) and (
            any(_identity(last)) or theirs[-1] <= rows[-1]
        ):
            continue
        if any(_identity(last)):  # in a long table, each benchmark has rows of its own
            own = {_identity(series.runs[row]) for row in rows.tolist()}
            keys = list(dict.fromkeys(_identity(other.runs[row]) for row in theirs.tolist()))
            shared = np.flatnonzero([key in own for key in keys])
            gap = len(keys) - 1 - keys.index(_identity(last)) if _identity(last) in keys else 0
        else:
            shared = np.flatnonzero(np.isin(theirs, rows))
            gap = int((theirs > rows[-1]).sum()) if rows[-1] in theirs and len(series.runs) == len(other.runs) else 0
        sits_out = len(shared) > 1 and len(shared) < 2 / 3 * (shared[-1] - shared[0] + 1)
        if gap > (2 * np.diff(shared).max() if sits_out else 0):
            return gap
    return 0


def _identity(run: Run) -> tuple[str | None, str, int | None]:
    return (run.revision, "", None) if run.revision else (None, run.label, run.time)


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
