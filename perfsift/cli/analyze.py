"""Find the changes in benchmark results.

Each comes with its size, its direction and the commits that it lies between. Changes of several metrics at one
revision are one alert.
"""

import argparse
from typing import TYPE_CHECKING, cast

from perfsift.cli import arguments, methods, reading
from perfsift.core.errors import EXIT_REGRESSION, InputError, TooLittleDataError

if TYPE_CHECKING:
    from perfsift.bench.analysis.records import AnalysisReport
    from perfsift.bench.measurements import Measurements
    from perfsift.detect.interface import OnlineDetector

EXAMPLE = "perfsift analyze results.csv --repo . --fail-on-regression --recent 20"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_reading(parser)
    methods.add_method(parser)
    parser.add_argument("--follow", action="store_true", help="with --online and -, report each alarm as it is raised")
    parser.add_argument(
        "--min-change", type=arguments.share, default=0, metavar="SHARE", help="leave out smaller changes, such as 2%%"
    )
    parser.add_argument("--recent", type=int, metavar="N", help="leave out changes before each series' last N runs")
    arguments.add_format(parser, documents=True)
    help = f"exit with status {EXIT_REGRESSION} if a regression has not recovered, and with 8 if it could not tell"
    parser.add_argument("--fail-on-regression", action="store_true", help=help)


def run(options: argparse.Namespace) -> int:
    from perfsift.bench.analysis import changes
    from perfsift.bench.detectors import registry
    from perfsift.bench.results.environments import by_environment
    from perfsift.report.terminal import progress_bar

    if options.recent is not None and options.recent < 1:
        raise InputError("--recent takes a number of runs", "Give 1 or more.")
    if options.follow:
        return _follow(options)
    method, detector = registry.choose(options.method, dict(options.set), options.online, options.model)
    all_series, current = by_environment(reading.read(options))
    with progress_bar() as bar:
        each = bar.track(all_series, description="Analyzing")
        analyses = [changes.analyze(series, detector, options.min_change, options.recent) for series in each]
    if options.repo:
        from perfsift.bench.analysis.causes import with_causes

        analyses = with_causes(analyses, options.repo)
    _show(report := changes.report(method, analyses), options.format)
    return _gate(report, current, options) if options.fail_on_regression else 0


def _follow(options: argparse.Namespace) -> int:
    from perfsift.bench.analysis.live import follow
    from perfsift.bench.detectors import registry

    if not options.online or options.files != ["-"] or options.format not in ("text", "json"):
        raise InputError("--follow watches standard input, as text or JSON", "Write `analyze --online --follow -`.")
    if options.min_change or options.recent or options.repo:
        raise InputError("--follow takes neither --min-change, --recent nor --repo", "Leave them out.")
    _, detector = registry.choose(options.method, dict(options.set), online=True, model=options.model)
    regressed = follow(cast("OnlineDetector", detector).monitor, options.format == "json", reading.reading_of(options))
    return EXIT_REGRESSION if regressed and options.fail_on_regression else 0


def _show(report: "AnalysisReport", format: str) -> None:
    if format == "json":
        from perfsift.bench.report.as_json import analysis_json

        print(analysis_json(report).as_text())
    elif format == "markdown":
        from perfsift.bench.report.markdown import analysis_markdown

        print(analysis_markdown(report), end="")
    elif format == "html":
        from perfsift.bench.report.html import analysis_html

        print(analysis_html(report))
    else:
        from perfsift.bench.report.analysis import analysis_lines
        from perfsift.report.terminal import show

        show(analysis_lines(report))


def _gate(report: "AnalysisReport", current: "list[Measurements]", options: argparse.Namespace) -> int:
    """Return the exit status, or raise if undecided.

    `current` has the series of each benchmark's latest environment.
    """
    from perfsift.bench.results.comparison import margin_for
    from perfsift.bench.results.undecided import doubt_about_histories

    if any(shift.regression and not shift.recovered for analysis in report.analyses for shift in analysis.shifts):
        return EXIT_REGRESSION
    drifts = [
        analysis.drift
        for analysis in report.analyses
        if analysis.drift and analysis.drift.regression and not options.recent
    ]
    if any(abs(drift.relative or 0) >= margin_for(options.min_change) for drift in drifts):
        return EXIT_REGRESSION
    judged = set(current)
    if unjudged := [
        analysis.series.metric for analysis in report.analyses if analysis.problem and analysis.series in judged
    ]:
        cause = f"{len(unjudged):,} series, such as {unjudged[0]}, could not be judged, so there may be regressions"
        raise TooLittleDataError(cause, "Add runs, or choose the other series with --metric.")
    if doubt := doubt_about_histories(current, options.min_change, options.recent):
        raise TooLittleDataError(*doubt)
    return 0
