"""Reports as single files that need no server and no network. The served pages use the same templates."""

from collections.abc import Sequence
from itertools import pairwise

from perfsift.analysis import AnalysisReport
from perfsift.estimates import History
from perfsift.report.contents import Report
from perfsift.report.differences import Comparison
from perfsift.report.html.drawings import analysis_chart, comparison_flame, history_chart
from perfsift.report.html.rendering import render_file
from perfsift.report.pages.cases import Case

MOST_CHARTS = 200


def report_html(report: Report, cases: Sequence[Case], everything: bool = False) -> str:
    """Every regression is listed, and those with a case are shown in full."""
    return render_file("report.html", report=report, cases=cases, everything=everything)


def comparison_html(comparison: Comparison) -> str:
    return render_file("diff.html", comparison=comparison, flame=comparison_flame(comparison), service="")


def analysis_html(report: AnalysisReport) -> str:
    ordered = sorted(report.analyses, key=lambda one: (not any(s.regression for s in one.shifts), not one.shifts))
    charts = [(one, analysis_chart(one)) for one in ordered[:MOST_CHARTS] if len(one.series.values)]
    anchors = {id(one.series): f"series-{number}" for number, (one, _) in enumerate(charts)}
    ends = {id(shift): later.point.index for one in report.analyses for shift, later in pairwise(one.shifts)}
    shifts = [
        (series, shift, series.values[: ends.get(id(shift))].tolist(), anchors.get(id(series)))
        for alert in reversed(report.alerts)
        for series, shift in alert.shifts
    ]
    return render_file("analysis.html", analysis=report, shifts=shifts, charts=charts, rest=ordered[MOST_CHARTS:])


def history_html(history: History) -> str:
    return render_file("history.html", history=history, chart=history_chart(history))
