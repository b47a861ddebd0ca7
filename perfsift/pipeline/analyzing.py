"""From benchmark results to sized changes and alerts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.analysis import Alert, Analysis, AnalysisReport, ChangePoint, Detector, ReplicateDetector, Shift
from perfsift.detect.offline.shifts import size_shifts
from perfsift.measurements import Measurements
from perfsift.units import counted

LEAST_VALUES = 5


def analyze(series: Measurements, detector: Detector) -> Analysis:
    """Gaps are skipped, since filled-in values would understate the noise."""
    rows = np.flatnonzero(np.isfinite(series.values))
    values = np.asarray(series.values[rows], float)
    if len(values) < (least := max(LEAST_VALUES, getattr(detector, "least_points", 0))):
        return Analysis(series, problem=f"too little data: {counted(len(values), 'value')}, and it takes {least}")
    if len(values) > (most := getattr(detector, "MOST_POINTS", len(values))):
        return Analysis(series, problem=f"too much data: {len(values):,} values, and this method takes {most:,}")
    if series.replicates is not None and isinstance(detector, ReplicateDetector):
        trials = [series.replicates[row][np.isfinite(series.replicates[row])] for row in rows]
        points = detector.detect_in_replicates([own if len(own) else values[[at]] for at, own in enumerate(trials)])
    else:
        points = detector.detect(values)
    first: dict[int, ChangePoint] = {point.index: point for point in reversed(points) if 0 < point.index < len(values)}
    shifts = size_shifts(values, [first[index] for index in sorted(first)], series.higher_is_better)
    return Analysis(series, [_at_rows(shift, rows.tolist()) for shift in shifts])


def _at_rows(shift: Shift, rows: Sequence[int]) -> Shift:
    detected = None if shift.point.detected is None else rows[shift.point.detected]
    point = replace(shift.point, index=rows[shift.point.index], detected=detected)
    return replace(shift, point=point, span=(rows[shift.span[0]], rows[shift.span[1]]))


def report(method: str, analyses: Sequence[Analysis]) -> AnalysisReport:
    """Shifts at one revision are one alert, as in Perfherder; without revisions, those at one row of one source."""
    groups: dict[object, list[tuple[Measurements, Shift]]] = defaultdict(list)
    for analysis in analyses:
        for shift in analysis.shifts:
            run = analysis.series.runs[shift.point.index]
            key = run.revision or (analysis.series.source, run.label or shift.point.index, run.time)
            groups[key].append((analysis.series, shift))
    alerts = []
    for members in groups.values():
        members.sort(key=lambda member: (not member[1].regression, -abs(member[1].relative or np.inf)))
        alerts.append(Alert(members[0][0].runs[members[0][1].point.index], members))
    alerts.sort(key=lambda alert: alert.shifts[0][1].point.index)
    return AnalysisReport(method, analyses, alerts)
