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
    ordered = sorted(report.analyses, key=lambda one: (not any(s.regression for s in one.shifts), not one.shifts))
    charts = [(one, analysis_chart(one)) for one in ordered[:MOST_CHARTS] if len(one.series.values)]
    anchors = {id(one.series): f"series-{number}" for number, (one, _) in enumerate(charts)}
    rows, rest = [(row, anchors.get(id(row.series))) for row in rows_of(report)], ordered[MOST_CHARTS:]
    return _render("analysis.html", analysis=report, charts=charts, rest=rest, rows=rows, remarks=remarks(report))


def history_html(history: History) -> str:
    return _render("history.html", history=history, chart=history_chart(history))


def analysis_chart(analysis: Analysis) -> Chart:
    series, rows = analysis.series, range(len(analysis.series.values))
    level, band = levels(series.values, [shift.point.index for shift in analysis.shifts])
    markers = [
        Marker(one.point.index, "worse" if one.regression else "better", relative_change(one.before, one.after))
        if one.moved and (one.regression or one.directed)
        else Marker(one.point.index, "changed", "Changed")
        for one in analysis.shifts
    ]
    lines, names = [Line(series.metric, series.values), level], [run_name(series, row) for row in rows]
    if analysis.problem:
        return Chart(series.metric, np.array(rows), lines[:1], unit=series.unit, names=names)
    return Chart(series.metric, np.array(rows), lines, band, markers, series.unit, names=names)


def history_chart(history: History) -> Chart:
    estimates = history.estimates
    value, low, high = (np.array([getattr(one, name) for one in estimates]) for name in ("value", "low", "high"))
    measured = np.array([np.mean(one.measurements) if one.measurements else np.nan for one in estimates])
    markers = [
        Marker(step.index, "worse" if step.regression else "better", relative_change(step.before, step.after))
        for step in history.steps
    ]
    names = [", ".join(filter(None, [short_revision(one.revision.name), one.revision.title])) for one in estimates]
    lines = [Line("Estimate", value), Line("Measured", measured, "points")]
    return Chart("Estimate", np.arange(len(estimates)), lines, Band("95% band", low, high), markers, names=names)
