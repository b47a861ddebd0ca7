"""Runs a detector on benchmark series, and groups the changes that it finds into alerts."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from perfsift.bench.analysis.records import Alert, Analysis, AnalysisReport, Shift
from perfsift.bench.analysis.shifts import size_drift, size_shifts
from perfsift.bench.measurements import Measurements
from perfsift.core.model import Floats, Ints
from perfsift.core.units import counted
from perfsift.detect.interface import ChangePoint, Detector, ReplicateDetector
from perfsift.tables.names import words
from perfsift.tables.quantities import scale

MIN_VALUES = 5
_RARE = 0.1  # of a benchmark's runs
_TIMES = {"latency", "duration", "time", "elapsed", "runtime"}


def analyze(series: Measurements, detector: Detector, min_change: float = 0, recent: int | None = None) -> Analysis:
    """Return the series' shifts of at least `min_change` of their old level, among the last `recent` runs.

    Gaps are skipped, since filled-in values would understate the noise. So are the zeros of runs that failed.
    """
    failed = (series.values <= 0) & zero_means_failure(series)
    rows = np.flatnonzero(np.isfinite(series.values) & ~failed)
    values = np.asarray(series.values[rows], float)
    if len(values) < (least := max(MIN_VALUES, getattr(detector, "least_points", 0))):
        return Analysis(series, problem=f"too little data: {counted(len(values), 'value')}, and it takes {least}")
    if len(values) > (most := getattr(detector, "most_points", math.inf)):
        return Analysis(series, problem=f"too much data: {len(values):,} values, and this method takes {most:,}")
    points = _change_points(series, rows, values, detector)

    def large(shifts: Iterable[Shift]) -> list[Shift]:
        directed = (replace(shift, directed=series.directed) for shift in shifts)
        return [
            _at_rows(shift, rows)
            for shift in directed
            if abs(shift.after - shift.before) >= min_change * abs(shift.before)
        ]

    first = 0 if recent is None else len(series.values) - recent
    shifts = [
        shift for shift in large(size_shifts(values, points, series.higher_is_better)) if shift.point.index >= first
    ]
    drifts = large(filter(None, [size_drift(values, points, series.higher_is_better)]))
    return Analysis(series, shifts, drift=next(iter(drifts), None), zeros=int(failed.sum()))


def _change_points(series: Measurements, rows: Ints, values: Floats, detector: Detector) -> list[ChangePoint]:
    if series.replicates is None or not isinstance(detector, ReplicateDetector):
        return detector.detect(values)
    trials = (series.replicates[row][np.isfinite(series.replicates[row])] for row in rows)
    return detector.detect_in_replicates(
        values, [run_trials if len(run_trials) else values[[at]] for at, run_trials in enumerate(trials)]
    )


def _at_rows(shift: Shift, rows: Ints) -> Shift:
    """Return the shift with its indexes mapped back from the finite values to the rows of the series."""
    detected = None if shift.point.detected is None else rows.item(shift.point.detected)
    point = replace(shift.point, index=rows.item(shift.point.index), detected=detected)
    return replace(shift, point=point, span=(rows.item(shift.span[0]), rows.item(shift.span[1])))


def report(method: str, analyses: Sequence[Analysis]) -> AnalysisReport:
    """Return the analyses with their shifts grouped into one alert for each revision, as Perfherder does.

    A shift whose position is uncertain joins an alert that lies within its span.
    """
    shifts = [(analysis.series, shift) for analysis in analyses for shift in analysis.shifts]
    groups: dict[Hashable, list[tuple[Measurements, Shift]]] = {}
    taken: set[tuple[Hashable, Measurements]] = set()
    for series, shift in sorted(shifts, key=lambda member: member[1].span[1] - member[1].span[0]):
        rows = sorted(range(shift.span[0] + 1, shift.span[1] + 1), key=lambda row: abs(row - shift.point.index))
        keys = (_key(series, row) for row in rows)
        joined = (key for key in keys if key in groups and (key, series) not in taken)
        key = next(joined, _key(series, shift.point.index))
        groups.setdefault(key, []).append((series, shift))
        taken.add((key, series))

    def alert(members: list[tuple[Measurements, Shift]]) -> Alert:
        surest, shift = members[0]
        ranked = sorted(members, key=lambda member: (not member[1].regression, -abs(member[1].relative or math.inf)))
        return Alert(surest.runs[shift.point.index], ranked)

    sources = {source: at for at, source in enumerate(dict.fromkeys(analysis.series.source for analysis in analyses))}
    ordered = sorted(groups.values(), key=lambda members: (sources[members[0][0].source], members[0][1].point.index))
    return AnalysisReport(method, analyses, [alert(members) for members in ordered])


def _key(series: Measurements, row: int) -> Hashable:
    """Return what identifies a run across series: its revision or else, within one source, its time and label."""
    run = series.runs[row]
    return run.revision or (series.source, run.time, run.label or (row if run.time is None else None))


def zero_means_failure(series: Measurements) -> bool:
    """Return whether a 0 in this series is a benchmark that did not run: it is a time, and 0 is rare in it.

    Trailing zeros are not counted, or a benchmark that stays broken would make them usual.
    """
    is_time = scale(series.unit).kind == "time" if series.unit else not _TIMES.isdisjoint(words(series.metric)[-1:])
    if not is_time or series.higher_is_better:
        return False
    ran = np.trim_zeros(series.values[np.isfinite(series.values)] > 0, "b")
    return len(ran) > 0 and bool((~ran).mean() <= _RARE)
