"""Turns the changes in a base branch's stored results into regressions, which live in the state like any other."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from perfsift.bench.analysis.records import Analysis, Shift
from perfsift.bench.measurements import KEY, Measurements, Track
from perfsift.core.findings import Trace, Verdict
from perfsift.core.measure import Measure
from perfsift.core.runs import ScanRun
from perfsift.core.units import counted
from perfsift.queries.reporting import RESULTS
from perfsift.regressions.life import Life
from perfsift.regressions.regression import Regression
from perfsift.tables.quantities import convert

_NEAR = 5  # runs by which a better estimate may move a regression's start
_LEFT = 0.1  # of a regression that counts as undone
_TRACED = 100  # runs on each side
_NINETY_FIVE = 1.96


def labels_of(track: Track) -> dict[str, str]:
    return {"branch": track.branch, "machine": track.machine}


def scan_run(track: Track, analyses: Sequence[Analysis], now: int) -> ScanRun:
    unjudged = [analysis for analysis in analyses if analysis.problem]
    if len(unjudged) == len(analyses):
        return ScanRun(track.suite, RESULTS, now, unjudged[0].problem if unjudged else "there are no values")
    notes = [f"{counted(len(unjudged), 'benchmark')} had too few runs to judge"] * bool(unjudged)
    return ScanRun(track.suite, RESULTS, now, notes=tuple(notes), series=len(analyses) - len(unjudged))


def changed_regressions(
    track: Track, analysis: Analysis, known: Sequence[Regression], least: float, now: int
) -> Iterator[Regression]:
    """Yield the regressions that one benchmark's history opens, updates or ends. `known` are its earlier ones."""
    series, shifts = analysis.series, analysis.shifts
    rows = {run.attributes[KEY]: row for row, run in enumerate(series.runs)} if known else {}
    unmatched = {
        regression.id: (regression, rows.get(str(regression.verdicts[0].evidence["run"]))) for regression in known
    }
    for at, shift in enumerate(shifts):
        if not shift.regression or shift.after == shift.before:
            continue
        start, end = min(shift.span[0], shift.point.index - _NEAR), max(shift.span[1], shift.point.index + _NEAR)
        rivals = [other.point.index for other in shifts if other.regression]
        near = [
            regression
            for regression, row in unmatched.values()
            if row is not None and start <= row <= end
            if min(rivals, key=lambda index: abs(index - row)) == shift.point.index
        ]
        found = _regression(track, series, shift, _undoing(shift, shifts[at + 1 :]), now)
        if near:
            earlier, _ = unmatched.pop(near[0].id)
            found = replace(
                found,
                id=earlier.id,
                life=replace(found.life, reported=earlier.life.reported),
                causes=found.causes or earlier.causes,
            )
            if earlier.life.recovered is None and found != earlier:
                yield found
        elif shift.relative is None or abs(shift.relative) >= least:
            yield found
    for earlier, row in unmatched.values():
        if earlier.life.recovered is None and (back := _gone(earlier, series, row or 0)) is not None:
            yield replace(earlier, life=earlier.life.recover(series.runs[back].time))


def _regression(track: Track, series: Measurements, shift: Shift, undoing: Shift | None, now: int) -> Regression:
    run, index = series.runs[shift.point.index], shift.point.index
    identity = "\0".join([track.suite, track.branch, track.machine, series.metric, run.attributes[KEY]])
    traced = [
        row
        for row in range(max(index - _TRACED, 0), min(index + _TRACED, len(series.values)))
        if np.isfinite(series.values[row])
    ]
    times = np.maximum.accumulate([series.runs[row].time or 0 for row in traced])  # ancestry may go against the dates
    evidence = {"run": run.attributes[KEY], "revision": run.revision or ""}
    since = f"the run of {run.revision[:10]}" if run.revision else f"run {run.label}" if run.label else "then"
    life = Life(now)
    if undoing:
        life = life.recover(series.runs[undoing.point.index].time, next(iter(undoing.causes), None))
    return Regression(
        id=hashlib.blake2b(identity.encode(), digest_size=6).hexdigest(),
        service=track.suite,
        scan=RESULTS,
        subroutine=series.metric,
        measure=Measure("benchmark", series.metric, series.unit, series.higher_is_better),
        labels=labels_of(track),
        started=run.time or 0,
        settled=run.time or 0,
        life=life,
        before=shift.before,
        after=shift.after,
        error=(shift.interval[1] - shift.interval[0]) / 2 / _NINETY_FIVE,
        causes=shift.causes,
        trace=Trace(tuple(times.tolist()), tuple(series.values[traced].tolist())),
        verdicts=(Verdict("significance", True, f"the results have had another level since {since}", evidence),),
    )


def _undoing(shift: Shift, later: Sequence[Shift]) -> Shift | None:
    """Return the change that ended a regression, if any. It has ended even if another has come since."""
    ended = (change for change in later if (change.after - shift.before) / (shift.after - shift.before) <= _LEFT)
    return next(ended, later[-1] if shift.recovered else None)


def _gone(regression: Regression, series: Measurements, start: int) -> int | None:
    """Return the row where a regression that is no longer a change point ended, if the last runs are normal."""
    rows = start + np.flatnonzero(np.isfinite(series.values[start:]))
    values = series.values[rows] * convert(series.unit, regression.measure.unit)
    is_back = np.abs(values - regression.before) < np.abs(values - regression.after)
    if len(rows) < _NEAR or not is_back[-_NEAR:].all():
        return None
    return int(rows[np.flatnonzero(~is_back).max(initial=-1) + 1])
