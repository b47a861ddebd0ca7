"""Show the regressions that scans have found.

Each comes with its size, when it began, the call paths that grew, and the changes that most likely caused it.
"""

import argparse

from perfsift.cli import arguments

EXAMPLE = "perfsift report --all --format json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="also those that are no longer open")
    arguments.add_format(parser, documents=True)
    arguments.add_services(parser)
    arguments.add_gate(parser)


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.queries.reporting import gather_report
    from perfsift.report.as_json import report_json
    from perfsift.report.as_text import report_lines
    from perfsift.report.contents import Report
    from perfsift.report.terminal import show
    from perfsift.state.identity import LostStateError

    try:
        report = gather_report(config := load_config(options.config), options.all, options.service)
    except LostStateError:
        if options.format == "json":  # a program at the end of a pipe sees no exit status, but `complete` is false
            print(report_json(Report([], [])).as_text())
        raise
    if options.format == "json":
        print(report_json(report).as_text())
    elif options.format == "markdown":
        from perfsift.report.markdown import report_markdown

        print(report_markdown(report, options.all), end="")
    elif options.format == "html":
        from perfsift.queries.cases import report_page

        print(report_page(config, report, options.all))
    else:
        show(report_lines(report, options.all))
    return arguments.gate(report) if options.fail_on_regression else 0
