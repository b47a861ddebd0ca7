"""The report for people to read."""

from collections.abc import Iterable, Iterator

from rich.text import Text

from perfsift.findings import Cause, Regression, Trace
from perfsift.frames import split_frame
from perfsift.report.contents import Report, grown_paths, interval, what_grew
from perfsift.report.terminal import text
from perfsift.units import counted, format_share, format_time

_BARS = "▁▂▃▄▅▆▇█"
_SPARKLINE_WIDTH = 40
_PATH_FRAMES = 5
_DIFF_LINES = 40
_DIFF_STYLES = {"+": "green", "-": "red", "@": "cyan"}


def report_lines(report: Report, everything: bool = False) -> list[Text]:
    lines: list[Text] = []
    for one in report.regressions:
        lines += [*regression_lines(one, report.added_cores(one), one.service not in report.without_repository), Text()]
    kind = "regression" if everything else "open regression"
    if report.regressions:
        lines.append(text(f"{counted(len(report.regressions), kind)}."))
    elif report.is_complete:
        lines.append(text(f"No {kind}s, as of {format_time(min(run.as_of for run in report.runs))}.", "green"))
    elif clean := [f"{run.service}/{run.scan}" for run in report.runs if not run.problem]:
        lines.append(text(f"Nothing to report from {', '.join(clean)}."))
    elif not report.runs and not report.unscanned:
        lines.append(
            text("There are no samples yet, or no scans. Start with `perfsift record` or `perfsift ingest`.", "yellow")
        )
    lines += [text(f"{name} has not run yet. Run `perfsift scan`.", "yellow") for name in report.unscanned]
    for run in report.runs:
        if run.problem:
            when = format_time(run.as_of)
            lines.append(text(f"{run.service}/{run.scan} could not judge as of {when}: {run.problem}.", "yellow"))
        lines += [text(f"{run.service}/{run.scan}: {note}.", "yellow") for note in run.notes]
    return lines


def regression_lines(regression: Regression, cores: float | None = None, has_repository: bool = True) -> Iterator[Text]:
    name, file = split_frame(regression.subroutine)
    heading = Text.assemble(text(name, "bold"), text(f" ({file})" if file else ""), " got slower")
    yield heading + text(f"  [{regression.service}, {regression.id}, {regression.status}]", "dim")

    low, high = (format_share(bound) for bound in interval(regression))
    size = f"+{format_share(regression.size)} (95%: {low} to {high})" + (f", {cores:,.3g} cores" if cores else "")
    levels = f"{format_share(regression.before)} → {format_share(regression.after)} of the service's CPU, "
    yield _field("Cost", text(levels) + text(size, "bold red"))
    gradual = f", rising until {format_time(regression.settled)}" if regression.is_gradual else ""
    yield _field("Began", text(f"{format_time(regression.started)}{gradual}  {sparkline(regression.trace)}".rstrip()))
    yield _field("In", text(what_grew(regression)))
    for number, path in enumerate(grown_paths(regression)):
        names = [split_frame(frame)[0] for frame in path.stack]
        shown = ["…"] * (len(names) > _PATH_FRAMES) + names[-_PATH_FRAMES:]
        yield _field(
            "" if number else "Through", text(f"{' → '.join(shown)}  +{format_share(path.after - path.before)}")
        )
    if regression.merged:
        others = (f"{split_frame(frame)[0]} +{format_share(size)}" for frame, size in regression.merged.items())
        yield _field("Also", text(", ".join(others)))
    if regression.causes:
        yield from _cause_lines(regression.causes)
    else:
        yield _field(
            "Cause", text("no change stands out" if has_repository else "unknown; set `repo` to have commits named")
        )
    if regression.recovered is not None:
        fix = Text(", by ") + cause_heading(regression.fix) if regression.fix else Text()
        yield _field("Ended", text(format_time(regression.recovered), "green") + fix)


def _cause_lines(causes: tuple[Cause, ...]) -> Iterator[Text]:
    best, *others = causes
    yield _field("Cause", cause_heading(best))
    yield _field("", text(best.reason))
    yield from (_field("", line) for line in _diff_lines(best.diff.splitlines()))
    yield from (_field("" if number else "Or", cause_heading(cause)) for number, cause in enumerate(others))


def cause_heading(cause: Cause) -> Text:
    name = cause.id[:10] if cause.kind == "commit" else cause.id
    details = ", ".join(filter(None, [cause.author, f"score {cause.score:.2f}"]))
    return Text.assemble(text(name, "yellow"), " ", text(cause.title, "bold"), text(f" ({details})", "dim"))


def _diff_lines(lines: Iterable[str]) -> Iterator[Text]:
    shown = [line for line in lines if not line.startswith(("diff --git ", "index "))]
    yield from (text(line, _DIFF_STYLES.get(line[:1], "dim")) for line in shown[:_DIFF_LINES])
    if len(shown) > _DIFF_LINES:
        yield text("… `git show` has the rest", "dim")


def _field(label: str, value: Text) -> Text:
    return Text.assemble((f"  {label:<8}", "dim"), value)


def sparkline(trace: Trace) -> str:
    size = len(trace.values)
    width = min(size, _SPARKLINE_WIDTH)
    parts = [trace.values[size * column // width : size * (column + 1) // width] for column in range(width)]
    means = [sum(part) / len(part) for part in parts]
    low, high = min(means, default=0), max(means, default=0)
    return "".join(_BARS[round((mean - low) / (high - low) * (len(_BARS) - 1))] for mean in means) if high > low else ""
