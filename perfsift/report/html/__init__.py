"""Reports as single files that need no server and no network. The served pages use the same templates."""

from collections.abc import Sequence

from perfsift.report.contents import Report
from perfsift.report.differences import Comparison
from perfsift.report.html.drawings import comparison_flame
from perfsift.report.html.rendering import render_file
from perfsift.report.pages.cases import Case


def report_html(report: Report, cases: Sequence[Case], everything: bool = False) -> str:
    """Every regression is listed, and those with a case are shown in full."""
    return render_file("report.html", report=report, cases=cases, everything=everything)


def comparison_html(comparison: Comparison) -> str:
    return render_file("diff.html", comparison=comparison, flame=comparison_flame(comparison), service="")
