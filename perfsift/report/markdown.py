"""Reports in GitHub's Markdown, short enough for a comment or a step summary."""

from collections.abc import Iterable, Iterator

from perfsift.core.causes import Cause
from perfsift.core.frames import split_frame
from perfsift.core.units import format_share
from perfsift.regressions.regression import Regression
from perfsift.report import words
from perfsift.report.as_text import MOST_COMMITS, sparkline
from perfsift.report.contents import Report
from perfsift.report.differences import Comparison, Entry, all_clear, comparison_title, what_changed
from perfsift.report.markup import code, document, fenced, link, plain, table
from perfsift.report.patches import split_patch

_DIFF_LINES = 40
SPARKLINE_WIDTH = 16
_MOST_WARNINGS = 20
_LONGEST_SENTENCE = 1000
_SIGNS = {"added": "+", "removed": "-", "context": " "}


def report_markdown(report: Report, everything: bool = False) -> str:
    rows = (_regression_row(report, regression) for regression in report.regressions)
    headings = "Regression", "Service", "Change:", "Trend", "Began", "Likely cause", "Status"
    return document(
        [
            f"### {words.report_title(report, everything)}",
            table(headings, rows) if report.regressions else "",
            warning_box(words.coverage_warnings(report)),
        ],
        (regression_details(report, regression) for regression in report.regressions),
    )


def comparison_markdown(comparison: Comparison) -> str:
    sides = (
        f"{code(words.short_revision(side.name))} ({comparison.size_of(side)})"
        for side in (comparison.before, comparison.after)
    )
    headings = "", "Subroutine", "In", "Before:", "After:", "Change:", "95% interval:"
    return document(
        [
            f"### {comparison_title(comparison)}",
            ", ".join(filter(None, [" → ".join(sides), comparison.total_change])),
            warning_box([f"{comparison.problem}."] if comparison.problem else []),
            table(headings, map(_difference_row, comparison.differences)) if comparison.differences else "",
            "\n".join(_remarks(comparison)),
            comparison.shares_note if comparison.differences else "",
            "" if comparison.problem or comparison.regressions else all_clear(comparison)[1],
        ]
    )


def _remarks(comparison: Comparison) -> Iterator[str]:
    for difference in comparison.differences:
        if remarks := comparison.remarks_on(difference):
            sentences = " ".join(f"{remark.removesuffix('.')}." for remark in remarks)
            yield f"- {code(split_frame(difference.subroutine)[0])}: {plain(sentences, _LONGEST_SENTENCE)}"


def warning_box(sentences: Iterable[str]) -> str:
    lines = [f"> - {plain(sentence, _LONGEST_SENTENCE)}" for sentence in sentences]
    more = [f"> - And {len(lines) - _MOST_WARNINGS:,} more."] * (len(lines) > _MOST_WARNINGS)
    return "\n".join(["> [!WARNING]", *lines[:_MOST_WARNINGS], *more]) if lines else ""


def cause_link(cause: Cause, url: str = "") -> str:
    return f"{link(code(words.short_id(cause)), url)} {plain(cause.title)}"


def _weighed(report: Report, regression: Regression, cause: Cause) -> str:
    return f"{cause_link(cause, report.link(regression, cause))} ({plain(words.likelihood(cause))})"


def _regression_row(report: Report, regression: Regression) -> list[str]:
    return [
        code(words.name_and_place(regression)[0]),
        plain(regression.service),
        words.change_of(regression)
        if regression.before or regression.measure.is_share
        else plain(words.change_of(regression)),
        sparkline(regression.trace, SPARKLINE_WIDTH),
        words.when(regression.started),
        _weighed(report, regression, regression.causes[0]) if regression.causes else "",
        words.status_of(regression, report.triages[regression.id]),
    ]


def regression_details(report: Report, regression: Regression) -> str:
    name, place = words.name_and_place(regression)
    sentence = words.sentence(regression, report.added_cores(regression))
    blocks = [
        f"#### {code(name)}{f' in {code(place)}' if place else ''} {words.verb(regression)}",
        f"{plain(sentence, _LONGEST_SENTENCE)} Its id is {code(regression.id)}.",
        "\n".join(f"- It explains {plain(words.levels_of(metric))}" for metric in regression.metrics),
    ]
    if regression.lines:
        rows = (
            f"- {code(words.place_of_line(line))}, {plain(words.growth_of_line(line))}: {code(line.text)}"
            for line in regression.lines
        )
        blocks += ["Lines that grew, with their share of the CPU:", "\n".join(rows)]
    if regression.causes[1:] and not words.is_sure(regression):
        suspects = (f"- {_weighed(report, regression, cause)}: {plain(cause.reason)}" for cause in regression.causes)
        blocks += [f"{words.causes_title(regression)}:", "\n".join(suspects)]
    elif regression.causes:
        first = regression.causes[0]
        blocks.append(f"{_weighed(report, regression, first)}: {plain(words.reason_of(first), _LONGEST_SENTENCE)}")
        if lines := list(_patch_lines(regression.causes[0].diff, regression.subroutine)):
            blocks.append(fenced(lines[:_DIFF_LINES] + ["…"] * (len(lines) > _DIFF_LINES), "diff"))
    else:
        blocks.append(f"Cause: {plain(words.why_no_cause(report, regression), _LONGEST_SENTENCE)}.")
        if release := regression.deploy:
            commits = (f"- {code(commit.id[:10])} {plain(commit.title)}" for commit in release.commits[:MOST_COMMITS])
            more = [f"- And {release.count - MOST_COMMITS:,} more."] * (release.count > MOST_COMMITS)
            blocks += [f"It began with the deploy of {plain(words.deploy_of(release))}:", "\n".join([*commits, *more])]
    return "\n\n".join(filter(None, blocks))


def _patch_lines(diff: str, subroutine: str) -> Iterator[str]:
    for hunk in split_patch(diff, subroutine)[0]:
        yield f"@@ {hunk.file} @@"
        yield from (_SIGNS[line.kind] + line.text for line in hunk.lines)


def _difference_row(difference: Entry) -> list[str]:
    name, file = split_frame(difference.subroutine)
    where = plain(
        what_changed(difference)
        + (f" with what moved from {', '.join(difference.moved_from)}" if difference.moved else "")
    )
    bounds = words.points_between(*difference.interval) if difference.interval[0] < difference.interval[1] else ""
    levels = [
        format_share(difference.before),
        format_share(difference.after),
        words.points(difference.after - difference.before),
    ]
    return [
        verdict_cell(difference.kind, difference.kind == "slower"),
        f"{code(name)} {plain(file)}",
        where,
        *levels,
        bounds,
    ]


def verdict_cell(word: str, is_bad: bool) -> str:
    return f"**{word}**" if is_bad else word
