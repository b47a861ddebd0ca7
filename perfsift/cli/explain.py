"""Say why a subroutine was or was not reported.

Shows its regressions, the rises that a stage rejected with that stage's evidence, and the smallest change that its
samples could show.
"""

import argparse

from perfsift.cli import arguments
from perfsift.core.start_up import prepare_process

EXAMPLE = "perfsift explain --service shop Cart.total"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subroutine", metavar="SUBROUTINE", help="its name, or 'name (file)' if several have that name")
    parser.add_argument("--service", required=True, type=arguments.service)
    parser.add_argument("--as-of", type=arguments.time, metavar="T", help="(default: the time of the latest scan)")
    arguments.add_type(parser, "cpu, or the one that the service has")
    arguments.add_format(parser)


def run(options: argparse.Namespace) -> int:
    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.queries.explaining import explain
    from perfsift.report.explanation import explanation_json, explanation_lines
    from perfsift.report.terminal import show, working
    from perfsift.store.inbox import take_in_or_warn

    take_in_or_warn(config := load_config(options.config))
    with working("Looking"):
        explanation = explain(config, options.service, options.subroutine, options.as_of, options.type)
    if options.format == "json":
        print(explanation_json(explanation).as_text())
    else:
        show(list(explanation_lines(explanation)))
    return 0
