"""What scans did: how many candidates each stage removed (as in FBDetect's Table 3), and why some were."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import get_args

from rich.text import Text

from perfsift.core.findings import Candidate, Stage
from perfsift.core.frames import is_anonymous, is_python, split_frame
from perfsift.core.runs import ScanRun
from perfsift.core.units import counted, format_time
from perfsift.regressions.regression import Regression
from perfsift.report.as_text import cause_heading
from perfsift.report.terminal import text
from perfsift.report.words import change_of

_NEWS = {"warning": "early warning", "withdrawn": "withdrawn", "merged": "merged"}
_FILTERS: tuple[Stage, ...] = ("went-away", "seasonality", "cost-shift", "traffic")


def scan_lines(runs: Sequence[ScanRun], news: Sequence[Regression]) -> Iterator[Text]:
    """For each scan, its runs as one funnel, and then the regressions that opened or recovered."""
    for (service, scan), scan_runs in groupby(sorted(runs, key=_scan_of), _scan_of):
        yield from _funnel_lines(f"{service}/{scan}", list(scan_runs))
    for regression in news:
        if regression.life.recovered is None:
            what = f"{regression.subroutine} {change_of(regression)} from {format_time(regression.started)}"
            line, cause = (
                text(f"{_NEWS.get(regression.status, 'new')}: {what}", "red"),
                next(iter(regression.causes), None),
            )
        else:
            line, cause = (
                text(f"recovered: {regression.subroutine} at {format_time(regression.life.recovered)}", "green"),
                regression.life.fix,
            )
        yield text(f"{regression.service}: ") + line + (Text(", ") + cause_heading(cause) if cause else "")


def _scan_of(run: ScanRun) -> tuple[str, str]:
    return run.service, run.scan


def _funnel_lines(name: str, runs: Sequence[ScanRun]) -> Iterator[Text]:
    judged, stuck = [run for run in runs if not run.problem], [run for run in runs if run.problem]
    if judged:
        when = f"as of {format_time(judged[-1].as_of)}"
        when = f"{len(judged)} runs, the last {when}" if len(judged) > 1 else when
        left, new = sum(run.candidates for run in judged), sum(run.reported for run in judged)
        series = max(run.series for run in judged)
        yield text(name, "bold") + text(f", {when}: {series:,} series, {counted(left, 'candidate')}, {new:,} new")
        removed = sum((Counter(run.removed) for run in judged), Counter[Stage]())
        for stage in (stage for stage in get_args(Stage) if removed[stage]):
            left -= removed[stage]
            yield text(f"  {stage:<16}{-removed[stage]:>8,}{left:>8,} left", "dim")
    if stuck:
        times = f" {len(stuck)} times, last" if len(stuck) > 1 else ""
        yield text(name, "bold") + text(
            f" could not check for slowdowns{times} as of {format_time(stuck[-1].as_of)}: {stuck[-1].problem}.",
            "yellow",
        )


def filtered_line(rejected: Sequence[Candidate], reported: Sequence[Regression]) -> Text:
    """Return a line with the largest rise that each filter removed, its reason, and a count of the others."""
    names = {regression.subroutine for regression in reported}
    rest = sorted(
        (candidate for candidate in rejected if _risen(candidate) not in names), key=lambda candidate: -candidate.size
    )
    parts = []
    # One scan's "it went away" says less of a subroutine than another's "it only moved there".
    moved = {
        _risen(candidate) for candidate in rest if candidate.rejection and candidate.rejection.stage == "cost-shift"
    }
    for stage in _FILTERS:
        telling = (
            candidate
            for candidate in rest
            if _is_familiar(candidate) and (stage == "cost-shift" or _risen(candidate) not in moved)
        )
        if candidate := next(
            (candidate for candidate in telling if candidate.rejection and candidate.rejection.stage == stage), None
        ):
            parts.append(f"{split_frame(_risen(candidate))[0]} ({candidate.verdicts[-1].reason})")
            rest = [other for other in rest if _risen(other) != _risen(candidate)]
    if others := len(set(map(_risen, rest))):
        parts.append(
            f"{counted(others, 'other subroutine')} that rose with one of these or the regression, or too little"
        )
    return text("Filtered out: ", "bold") + text(f"{'; '.join(parts) or 'nothing'}.")


def _risen(candidate: Candidate) -> str:
    return candidate.callee or candidate.subroutine


def _is_familiar(candidate: Candidate) -> bool:
    """Not native code, a lambda, a module's top level or the import machinery, which tell a reader nothing."""
    frame = _risen(candidate)
    return is_python(frame) and not is_anonymous(frame) and not any(part.startswith("<") for part in split_frame(frame))
