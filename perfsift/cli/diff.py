"""Show the significant differences between two profiles, revisions or sets of labels.

Each side is a profile's file or, of a service in the store, a revision, labels such as canary=true,zone=eu, or a span
such as 2026-03-02T10:00..2026-03-02T12:00.
"""

import argparse

from perfsift.cli import arguments
from perfsift.core import units
from perfsift.core.errors import EXIT_REGRESSION, TooLittleDataError
from perfsift.core.start_up import prepare_process

EXAMPLE = "perfsift diff main.folded branch.folded --fail-on-regression"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("before", metavar="BEFORE", help="the baseline: a file, a revision, KEY=VALUE,... or FROM..TO")
    add("after", metavar="AFTER", help="what is compared with it")
    add("--service", type=arguments.service, help="(default: the only one)")
    add("--from", dest="start", type=arguments.time, metavar="TIME", help="the start, included")
    add("--to", dest="end", type=arguments.time, metavar="TIME", help="the end, excluded")
    add("--threshold", type=_share, default=0.0, metavar="SHARE", help="leave out what is smaller, such as 0.5%%")
    add("--shares-only", action="store_true", help="the sides had unequal work or traffic: ignore their totals")
    arguments.add_type(parser, "as the files say, or else cpu")
    arguments.add_format(parser, documents=True)
    gate = f"exit with status {EXIT_REGRESSION} if anything is slower, and fail too if it could not tell"
    add("--fail-on-regression", action="store_true", help=gate)


def run(options: argparse.Namespace) -> int:
    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.queries.comparing import compare
    from perfsift.report.differences import comparison_json, comparison_lines
    from perfsift.report.terminal import show, working
    from perfsift.store.inbox import take_in_or_warn

    config, sides = load_config(options.config), (options.before, options.after)
    take_in_or_warn(config)
    with working("Comparing"):
        comparison = compare(
            config,
            options.service,
            *sides,
            options.threshold,
            options.start,
            options.end,
            same_work=not options.shares_only,
            type=options.type,
        )
    if options.format == "json":
        print(comparison_json(comparison).as_text())
    elif options.format == "markdown":
        from perfsift.report.markdown import comparison_markdown

        print(comparison_markdown(comparison), end="")
    elif options.format == "html":
        from perfsift.report.html import comparison_html

        print(comparison_html(comparison))
    else:
        show(list(comparison_lines(comparison)))
    if options.fail_on_regression and comparison.problem:
        cause, _, remedy = comparison.problem.rpartition(". ")
        raise TooLittleDataError(f"there may be regressions, as {cause}", f"{remedy}.")
    return EXIT_REGRESSION if options.fail_on_regression and comparison.regressions else 0


def _share(text: str) -> float:
    try:
        if (share := units.parse_share(text)) > 1:
            raise ValueError(f"{text!r} is too large; give at most 100%")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return share
