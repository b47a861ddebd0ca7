"""Reports as single files that need no server and no network. The served pages use the same templates."""

from collections.abc import Sequence

from perfsift.bench.analysis.records import AnalysisReport
from perfsift.bench.history.records import History
from perfsift.bench.report.analysis.remarks import remarks
from perfsift.bench.report.analysis.rows import rows_of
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
    context = {"rows": [(row, anchors.get(id(row.series))) for row in rows_of(report)], "remarks": remarks(report)}
    return render_file("analysis.html", analysis=report, charts=charts, rest=ordered[MOST_CHARTS:], **context)


def history_html(history: History) -> str:
    return render_file("history.html", history=history, chart=history_chart(history))
