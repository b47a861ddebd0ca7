"""What `analyze` shows on a terminal: one paragraph for each alert."""

import math
import statistics
from collections.abc import Iterator
from itertools import islice, pairwise

from rich.cells import cell_len
from rich.text import Text

from perfsift.bench.analysis.records import Alert, AnalysisReport, Shift
from perfsift.bench.measurements import Measurements
from perfsift.bench.report.contents import analysis_title, remarks, run_name, shift_verdict
from perfsift.core.causes import Cause
from perfsift.core.findings import Trace
from perfsift.core.units import counted
from perfsift.report.as_text import sparkline
from perfsift.report.terminal import text
from perfsift.report.words import figure, readable, relative_change, short_id, short_revision

_STYLES = {"worse": "bold red", "better": "green", "recovered": "yellow", "changed": "yellow", "lower": "yellow"}
_SIDE, _SIDE_RUNS = 10, 30  # a sparkline's bars on each side of the change, and the most runs that they show
_WIDEST_NAME = 40  # longer ones get a line of their own
_MOST_CAUSES = 3


def analysis_lines(report: AnalysisReport) -> list[Text]:
    judged = sum(not analysis.problem for analysis in report.analyses)
    several = len({analysis.series.source for analysis in report.analyses}) > 1
    lines = [text(analysis_title(report), "bold") + text(f" in {judged:,} series" if judged else "")]
    for alert in report.alerts:
        lines += [Text(), *_alert(alert, several)]
    if sentences := remarks(report):
        lines += [Text(), *(text(sentence, "yellow") for sentence in sentences)]
    return lines


def _alert(alert: Alert, several_sources: bool) -> Iterator[Text]:
    surest, placed = min(alert.shifts, key=lambda member: member[1].span[1] - member[1].span[0])
    yield text(f"At {_run(surest, placed.point.index)}", "bold") + text(_range(surest, placed), "dim")
    names = [f"{series.source}: " * several_sources + series.metric for series, _ in alert.shifts]
    width = max(map(cell_len, names))
    for name, (series, shift) in zip(names, alert.shifts, strict=True):
        verdict = shift_verdict(shift)
        size = relative_change(shift.before, shift.after, series.unit)
        if width > _WIDEST_NAME:
            yield text(f"  {name}")
        yield Text.assemble(
            text("    " if width > _WIDEST_NAME else f"  {name}{' ' * (width - cell_len(name))}  "),
            _sparkline(series, shift, _STYLES[verdict]),
            text(f"  {size} {verdict}", _STYLES[verdict]),
            text(f"  {_levels(series, shift)}"),
        )
    causes = sorted((cause for _, shift in alert.shifts for cause in shift.causes), key=lambda cause: -cause.score)
    for cause in _distinct(causes):
        yield text(f"  {cause.score:4.0%} {short_id(cause)} {cause.title}") + text(f"  {cause.reason}", "dim")


def _distinct(causes: list[Cause]) -> list[Cause]:
    best: dict[str, Cause] = {}
    for cause in causes:
        best.setdefault(cause.id, cause)
    return list(best.values())[:_MOST_CAUSES]


def _run(series: Measurements, row: int) -> str:
    name = run_name(series, row)
    return f"run {name}" if series.runs[row].label.isdigit() and not series.runs[row].revision else name


def _range(series: Measurements, shift: Shift) -> str:
    """Return the range that the change lies in, as git writes it or by its runs."""
    good, bad = (short_revision(series.runs[row].revision or "") for row in shift.span)
    if good and bad and good != bad:
        return f"  {good}..{bad}"
    first, last = shift.span[0] + 1, shift.span[1]
    return f"  somewhere from {_run(series, first)} to {_run(series, last)}" if first < last else ""


def _levels(series: Measurements, shift: Shift) -> str:
    low, high = (relative_change(shift.before, shift.before + end, series.unit) for end in shift.interval)
    factor, unit = readable(shift.before, series.unit)
    before, after = shift.before * factor, shift.after * factor
    digits = next((n for n in range(4, 15) if figure(before, "", n) != figure(after, "", n)), 4)
    words = f"{figure(before, '', digits)} → {figure(after, unit, digits)}"
    notes = [f"95%: {low} to {high}"] * (low != high) + ["gradually"] * shift.point.gradual
    if shift.point.detected is not None:
        notes.append(f"noticed {counted(shift.point.detected - shift.point.index, 'run')} later")
    return f"{words} ({'; '.join(notes)})" if notes else words


def _sparkline(series: Measurements, shift: Shift, style: str) -> Text:
    """The runs on each side of the change, each bar the median of a few, so that an outlier does not flatten it."""
    index, sides = shift.point.index, []
    for side in (series.values[:index][::-1], series.values[index:]):
        near = list(islice(filter(math.isfinite, side), _SIDE_RUNS))
        bounds = [len(near) * bar // min(_SIDE, len(near)) for bar in range(min(_SIDE, len(near)) + 1)]
        sides.append([float(statistics.median(near[start:end])) for start, end in pairwise(bounds)])
    bars = sparkline(Trace(times=(), values=(*sides[0][::-1], *sides[1])), 2 * _SIDE)
    return text(bars[: len(sides[0])].rjust(_SIDE), "dim") + text(bars[len(sides[0]) :].ljust(_SIDE), style)
