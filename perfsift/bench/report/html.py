"""The reports of `analyze` and `history` as single HTML files, with their charts."""

from functools import partial
from pathlib import Path

import numpy as np

from perfsift.bench.analysis.records import Analysis, AnalysisReport
from perfsift.bench.history.records import History
from perfsift.bench.report import contents
from perfsift.bench.report.contents import remarks, rows_of, run_name
from perfsift.report.charts import Band, Chart, Line, Marker, levels
from perfsift.report.html.rendering import render_file
from perfsift.report.words import relative_change, short_revision

MOST_CHARTS = 200

_render = partial(render_file, folders=(Path(__file__).with_name("templates"),), bench=contents)


def analysis_html(report: AnalysisReport) -> str:
    ordered = sorted(
        report.analyses, key=lambda analysis: (not any(s.regression for s in analysis.shifts), not analysis.shifts)
    )
    charts = [(analysis, analysis_chart(analysis)) for analysis in ordered[:MOST_CHARTS] if len(analysis.series.values)]
    anchors = {id(analysis.series): f"series-{number}" for number, (analysis, _) in enumerate(charts)}
    rows, rest = [(row, anchors.get(id(row.series))) for row in rows_of(report)], ordered[MOST_CHARTS:]
    return _render("analysis.html", analysis=report, charts=charts, rest=rest, rows=rows, remarks=remarks(report))


def history_html(history: History) -> str:
    return _render("history.html", history=history, chart=history_chart(history))


def analysis_chart(analysis: Analysis) -> Chart:
    series, rows = analysis.series, range(len(analysis.series.values))
    level, band = levels(series.values, [shift.point.index for shift in analysis.shifts])
    markers = [
        Marker(shift.point.index, "worse" if shift.regression else "better", relative_change(shift.before, shift.after))
        if shift.moved and (shift.regression or shift.directed)
        else Marker(shift.point.index, "changed", "Changed")
        for shift in analysis.shifts
    ]
    lines, names = [Line(series.metric, series.values), level], [run_name(series, row) for row in rows]
    if analysis.problem:
        return Chart(series.metric, np.array(rows), lines[:1], unit=series.unit, names=names)
    return Chart(series.metric, np.array(rows), lines, band, markers, series.unit, names=names)


def history_chart(history: History) -> Chart:
    estimates = history.estimates
    value, low, high = (
        np.array([getattr(estimate, name) for estimate in estimates]) for name in ("value", "low", "high")
    )
    measured = np.array([np.mean(estimate.measurements) if estimate.measurements else np.nan for estimate in estimates])
    markers = [
        Marker(step.index, "worse" if step.regression else "better", relative_change(step.before, step.after))
        for step in history.steps
    ]
    names = [
        ", ".join(filter(None, [short_revision(estimate.revision.name), estimate.revision.title]))
        for estimate in estimates
    ]
    lines = [Line("Estimate", value), Line("Measured", measured, "points")]
    return Chart("Estimate", np.arange(len(estimates)), lines, Band("95% band", low, high), markers, names=names)
