"""The reports of `analyze` and `history` in GitHub's Markdown."""

from perfsift.bench.analysis.records import AnalysisReport
from perfsift.bench.history.records import History, Step
from perfsift.bench.report import contents
from perfsift.bench.report.contents import Row, remarks, rows_of
from perfsift.core.findings import Trace
from perfsift.core.units import counted
from perfsift.report import words
from perfsift.report.as_text import sparkline
from perfsift.report.markdown import SPARKLINE_WIDTH, cause_link, verdict_cell, warning_box
from perfsift.report.markup import code, document, plain, table


def analysis_markdown(report: AnalysisReport) -> str:
    rows = rows_of(report)
    headings = "", "Metric", "At", "Before:", "After:", "Change:", "Trend", "Likely cause"
    judged = sum(not analysis.problem for analysis in report.analyses)
    return document(
        [
            f"### {contents.analysis_title(report)}",
            table(headings, map(_shift_row, rows)) if rows else "",
            warning_box(remarks(report)),
            f"{judged:,} series analyzed with {code(report.method)}.",
        ]
    )


def history_markdown(history: History) -> str:
    values = tuple(estimate.value for estimate in history.estimates)
    rows = (_step_row(history, step) for step in history.steps)
    return document(
        [
            f"### {contents.history_title(history)}",
            f"{counted(history.runs, 'run')} of {code(history.command)}" if history.command else "",
            code(sparkline(Trace(values=values))),
            table(("", "Revision", "Before:", "After:", "Change:", "Certainty"), rows) if history.steps else "",
            warning_box(contents.skipped(history)),
        ]
    )


def _shift_row(row: Row) -> list[str]:
    series, shift = row.series, row.shift
    return [
        verdict_cell(contents.shift_verdict(shift), shift.regression and not shift.recovered),
        f"{code(series.metric)} {plain(series.source)}",
        plain(contents.run_name(series, shift.point.index)),
        *_levels(shift.before, shift.after, series.unit),
        sparkline(Trace(values=row.trend), SPARKLINE_WIDTH),
        cause_link(shift.causes[0]) if shift.causes else "",
    ]


def _step_row(history: History, step: Step) -> list[str]:
    revision = history.estimates[step.index].revision
    return [
        verdict_cell("worse" if step.regression else "better", step.regression),
        f"{code(words.short_revision(revision.name))} {plain(revision.title)}",
        *_levels(step.before, step.after),
        plain(contents.certainty(history, step)),
    ]


def _levels(before: float, after: float, unit: str = "") -> list[str]:
    texts = *words.level_pair(before, after, unit), words.relative_change(before, after, unit)
    return [plain(text) if unit else text for text in texts]
