"""The report for people to read."""

from collections import Counter
from collections.abc import Iterable, Iterator

from rich.text import Text

from perfsift.core.causes import Cause, Release
from perfsift.core.findings import Trace
from perfsift.core.frames import split_frame
from perfsift.core.units import counted, format_time
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triage
from perfsift.report.contents import Report, grown_paths, outline, what_grew
from perfsift.report.terminal import text
from perfsift.report.words import (
    absolute_cost,
    added_amount,
    caveats,
    change_of,
    cost_of,
    coverage_warnings,
    deploy_of,
    describe_action,
    figure,
    growth_of_line,
    is_sure,
    levels_of,
    likelihood,
    name_and_place,
    no_cause,
    part_of,
    place_of_line,
    reason_of,
    sentence,
    short_id,
    status_of,
    verb,
    what_is_left,
)

_OF_THE_CPU = " of the service's CPU with what it calls"
_BARS = "▁▂▃▄▅▆▇█"
_SPARKLINE_WIDTH = 40
_PATH_FRAMES = 5
MOST_COMMITS = 20
_DIFF_LINES = 40
_DIFF_STYLES = {"+": "green", "-": "red", "@": "cyan"}


def report_lines(report: Report, everything: bool = False) -> list[Text]:
    lines: list[Text] = []
    for regression in report.regressions:
        has_repository = regression.service not in report.without_repository
        lines += [
            *regression_lines(
                regression, report.added_cores(regression), has_repository, report.triages[regression.id]
            ),
            Text(),
        ]
    kind = "regression" if everything else "open regression"
    if report.regressions:
        kinds = Counter("early warning" if one.status is Status.WARNING else kind for one in report.regressions)
        lines.append(text(" and ".join(counted(count, kind) for kind, count in kinds.items()) + "."))
    elif report.is_complete:
        lines.append(text(f"No {kind}s, as of {format_time(min(run.as_of for run in report.runs))}.", "green"))
    elif clean := [f"{run.service}/{run.scan}" for run in report.runs if not run.problem]:
        lines.append(text(f"Nothing to report from {', '.join(clean)}."))
    return lines + [text(warning, "yellow") for warning in coverage_warnings(report)]


def regression_lines(
    regression: Regression, cores: float | None = None, has_repository: bool = True, triage: Triage | None = None
) -> Iterator[Text]:
    (name, place), triage = name_and_place(regression), triage or Triage()
    heading = Text.assemble(text(name, "bold"), text(f" ({place})" if place else ""), f" {verb(regression)}")
    yield heading + text(f"  [{regression.service}, {regression.id}, {status_of(regression, triage)}]", "dim")

    levels, bounds = cost_of(regression)
    size = f"{added_amount(regression) or change_of(regression)} (95%: {bounds})"
    size += f", {figure(cores, digits=3)} cores" if cores and not regression.cost else ""
    yield _field("Cost", text(f"{levels}{_OF_THE_CPU * regression.measure.is_share}, ") + text(size, "bold red"))
    if cost := absolute_cost(regression):
        yield _field("", text(cost))
    yield from (_field("", text(remark)) for remark in what_is_left(regression))
    gradual = f", rising until {format_time(regression.settled)}" if regression.is_gradual else ""
    yield _field("Began", text(f"{format_time(regression.started)}{gradual}  {sparkline(regression.trace)}".rstrip()))
    if regression.measure.has_stacks:
        library = f", mostly in the library {regression.library}" if regression.library else ""
        yield _field("In", text(what_grew(regression) + library))
    for number, path in enumerate(grown_paths(regression)):
        names = [split_frame(frame)[0] for frame in path.stack]
        shown = ["…"] * (len(names) > _PATH_FRAMES) + names[-_PATH_FRAMES:]
        yield _field(
            "" if number else "Through", text(f"{' → '.join(shown)}  {part_of(regression, path.after - path.before)}")
        )
    if regression.merged:
        others = (f"{split_frame(frame)[0]} {part_of(regression, size)}" for frame, size in regression.merged.items())
        yield _field("Also", text(", ".join(others)))
    yield from (_field("" if n else "Explains", text(levels_of(metric))) for n, metric in enumerate(regression.metrics))
    for number, line in enumerate(regression.lines):
        heading = text(f"{place_of_line(line)}  {growth_of_line(line)}  ")
        yield _field("" if number else "Lines", heading + text(line.text, "bold"))
    if regression.causes:
        yield from _cause_lines(regression)
    else:
        yield _field("Cause", text(no_cause(has_repository, triage, regression.no_cause)))
    if regression.deploy and not is_sure(regression):
        yield from _release_lines(regression.deploy, with_commits=not regression.causes)
    if regression.life.recovered is not None:
        fix = Text(", by ") + cause_heading(regression.life.fix) if regression.life.fix else Text()
        yield _field("Ended", text(format_time(regression.life.recovered), "green") + fix)
    if people := ", ".join(filter(None, [triage.assignee and f"assigned to {triage.assignee}", triage.ticket])):
        yield _field("Triage", text(people))


def _release_lines(release: Release, with_commits: bool) -> Iterator[Text]:
    yield _field("Deploy", text(deploy_of(release)))
    if with_commits:
        shown = release.commits[:MOST_COMMITS]
        yield from (_field("", text(commit.id[:10], "yellow") + text(f" {commit.title}")) for commit in shown)
        if release.count > len(shown):
            yield _field("", text(f"… `git log {release.previous[:10]}...{release.revision[:10]}` has the rest", "dim"))


def _cause_lines(regression: Regression) -> Iterator[Text]:
    best, *others = regression.causes
    if others and not is_sure(regression):
        yield _field("Cause", text("one of these:"))
        for cause in regression.causes:
            yield from (_field("", cause_heading(cause)), _field("", text(f"  {cause.reason}")))
            if cause is best:
                yield from (_field("", Text("  ") + line) for line in _diff_lines(best.diff.splitlines()))
        return
    yield _field("Cause", cause_heading(best))
    yield _field("", text(reason_of(best)))
    yield from (_field("", line) for line in _diff_lines(best.diff.splitlines()))
    yield from (_field("" if number else "Or", cause_heading(cause)) for number, cause in enumerate(others))


def cause_heading(cause: Cause) -> Text:
    details = ", ".join(filter(None, [cause.author, likelihood(cause)]))
    return Text.assemble(text(short_id(cause), "yellow"), " ", text(cause.title, "bold"), text(f" ({details})", "dim"))


def _diff_lines(lines: Iterable[str]) -> Iterator[Text]:
    shown = [line for line in lines if not line.startswith(("diff --git ", "index "))]
    yield from (text(line, _DIFF_STYLES.get(line[:1], "dim")) for line in shown[:_DIFF_LINES])
    if len(shown) > _DIFF_LINES:
        yield text("… `git show` has the rest", "dim")


def _field(label: str, value: Text) -> Text:
    return Text.assemble((f"  {label:<7} ", "dim"), value)


def sparkline(trace: Trace, width: int = _SPARKLINE_WIDTH) -> str:
    return "".join(_BARS[round(height * (len(_BARS) - 1))] for height in outline(trace.values, width))


def triage_lines(regression: Regression, triage: Triage) -> Iterator[Text]:
    yield text(f"{regression.id}, {status_of(regression, triage)}: ", "bold") + text(sentence(regression))
    for action in triage.actions:
        yield text(f"  {format_time(action.time)}  ", "dim") + text(
            f"{action.by or 'Someone'} {describe_action(action)}"
        )
        yield from (text(f"    {line}") for line in action.note.splitlines())
    if not triage.actions:
        yield text("  Nobody has triaged it yet.", "dim")
    yield from (text(f"  {caveat}", "yellow") for caveat in caveats(regression, triage))
