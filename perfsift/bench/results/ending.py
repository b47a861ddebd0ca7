"""When a history in which a detector found no regression still cannot be called fine."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.bench.analysis.analyzing import LEAST_VALUES
from perfsift.bench.detectors.registry import DEFAULT, create
from perfsift.bench.measurements import Doubt, Measurements
from perfsift.bench.results.judging import Judge, is_speed, margin_for
from perfsift.bench.results.vanished import gap_of_vanished, one_for_each_ending
from perfsift.core.units import counted
from perfsift.tables.quantities import scale

_SHOWS = 5  # standard errors, from which the detectors find a step


def doubt_about_histories(series: Sequence[Measurements], least: float = 0, recent: int | None = None) -> Doubt | None:
    """Detectors skip gaps and need several runs of a new level, so they do not speak for a history's last run."""
    margin = margin_for(least)
    judge, live = Judge(create(DEFAULT, {}), margin, margin), []
    ahead = one_for_each_ending(series)
    for one in series:
        if one.runs and (failure := one.runs[-1].failure):
            return Doubt(f"the last run did not finish ({failure})", "Mend that, and run it again.")
        has_value = np.isfinite(one.values)
        if (gap := gap_of_vanished(one, ahead)) and gap <= (recent or gap):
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
