"""The changes that `analyze` found, as rows of a table."""

from typing import NamedTuple

from perfsift.bench.analysis.records import AnalysisReport, Shift
from perfsift.bench.measurements import Measurements


class Row(NamedTuple):
    series: Measurements
    shift: Shift
    trend: tuple[float, ...]  # the levels on both sides of this change, and no others
    edge: float  # where in `trend` it lies, as a fraction


def rows_of(report: AnalysisReport) -> list[Row]:
    """Open regressions first, and then the largest changes."""
    rows = []
    for one in report.analyses:
        edges = [0, *(shift.point.index for shift in one.shifts), len(one.series.values)]
        for shift, start, end in zip(one.shifts, edges, edges[2:], strict=False):
            trend = tuple(one.series.values[start:end].tolist())
            rows.append(Row(one.series, shift, trend, (shift.point.index - start) / max(len(trend), 1)))
    return sorted(rows, key=lambda row: (not row.shift.regression or bool(row.shift.recovered), -_size(row.shift)))


def _size(shift: Shift) -> float:
    return abs(shift.after - shift.before) / (max(abs(shift.before), abs(shift.after)) or 1)
