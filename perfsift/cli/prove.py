"""Prove which commit caused a regression, by running a workload before and after each suspect.

The command runs under the sampler in temporary worktrees, and must do the same work each time. If no suspect did it,
the release is bisected. The exit status is 8 if no commit is proven.
"""

import argparse

from perfsift.cli import arguments
from perfsift.cli.signals import cleaning_up_on_signals
from perfsift.core.errors import InputError, TooLittleDataError

EXAMPLE = "perfsift prove cf90d5f8b960 --run 'python benchmarks/checkout.py'"

_FEWEST_RUNS, _MOST_RUNS = 4, 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("id", metavar="ID", help="a regression's id, or its start")
    add("--run", dest="workload", required=True, metavar="CMD", help="a shell command that uses the slow function")
    add("--setup", metavar="CMD", help="a shell command that installs or builds, after each checkout")
    add("--max-runs", type=_runs, default=30, metavar="N", help="of each commit in one comparison (default: 30)")
    add("--timeout", type=arguments.duration, default=600, help="the longest that a command may take (default: 10m)")
    add("--together", action="store_true", help="run both commits at once on one processor, for a noisy machine")
    arguments.add_format(parser)


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.operations.proving import prove
    from perfsift.operations.triaging import find_regression
    from perfsift.profiler.paired_runs import Workload
    from perfsift.report.proofs import comparison_line, conclusion, proof_json
    from perfsift.report.terminal import show
    from perfsift.state import State

    if not options.workload.strip():
        raise InputError("the command is empty", "Give one that uses the slow function.", "--run")
    config = load_config(options.config)
    regression = find_regression(State.of(config), options.id)
    workload = Workload(options.workload, options.setup, options.timeout, options.together)
    is_json = options.format == "json"
    with cleaning_up_on_signals():
        found = prove(
            config,
            regression,
            workload,
            options.max_runs,
            lambda step: show([] if is_json else [comparison_line(step)]),
        )
    if is_json:
        print(proof_json(regression, found.cause, found.measured, found.comparisons).as_text())
    else:
        show(list(conclusion(found.cause, found.measured, found.comparisons)))
    return 0 if found.cause else TooLittleDataError.exit_code


def _runs(text: str) -> int:
    if not text.isdecimal() or not _FEWEST_RUNS <= int(text) <= _MOST_RUNS:
        raise argparse.ArgumentTypeError(f"write a whole number from {_FEWEST_RUNS} to {_MOST_RUNS}, not {text!r}")
    return int(text)
