"""Run the commands of Hunter or Apache Otava, on their own settings.

Reads hunter.yaml or otava.yaml, and finds and prints what Otava 0.8 does. Data that fails to load is a failure.
"""

import argparse
import os
from pathlib import Path

from perfsift.bench.otava.services import SERVICE_KEYS, flag_of
from perfsift.cli import arguments
from perfsift.core.errors import EXIT_REGRESSION

EXAMPLE = "perfsift otava analyze nightly --config-file otava.yaml --since '3 months ago' --output json"

_EXAMPLES = {
    "analyze": "nightly --last 100",
    "regressions": "nightly --branch feature-x",
    "list-tests": "smoke",
    "list-groups": "--config-file otava.yaml",
    "list-metrics": "nightly",
    "validate": "--config-file otava.yaml",
    "remove-annotations": "nightly",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="otava_command", required=True)

    def command(name: str, help: str) -> argparse.ArgumentParser:
        subparser = arguments.add_command(commands, name, help, f"perfsift otava {name} {_EXAMPLES[name]}")
        subparser.allow_abbrev = True  # as Otava does
        _add_settings(subparser)
        return subparser

    analyze = command("analyze", "find the changes in tests")
    _add_analysis(analyze)
    analyze.add_argument("--output", choices=("log", "json", "regressions_only"), default="log", help="(default: log)")
    analyze.add_argument("--notify-slack", nargs="+", metavar="CHANNEL", help="post the changes there")
    analyze.add_argument("--cph-report-since", metavar="DATE", help="post only the changes from then on")
    analyze.add_argument("--update-grafana", action="store_true", help="annotate the changes of graphite tests")
    analyze.add_argument("--update-postgres", action="store_true", help="run update_statement for each change")
    analyze.add_argument("--update-bigquery", action="store_true", help="not supported")
    _add_analysis(command("regressions", "compare the latest runs, or a branch's, with those at --since"))
    tests = command("list-tests", "list all tests, or those of groups")
    tests.add_argument("groups", nargs="*", metavar="GROUP", help="only the tests of this group")
    command("list-groups", "list the groups of tests")
    command("list-metrics", "list a test's metrics").add_argument("test", metavar="TEST", help="its name")
    _add_branch(command("validate", "load every test"))
    remove = command("remove-annotations", "remove the annotations of all tests, or of these, from Grafana")
    remove.add_argument("tests", nargs="*", metavar="TEST", help="only those of this test")
    remove.add_argument("--force", action="store_true", help="do not ask first")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    """They may stand before the command or after it, so none has a default."""
    group = parser.add_argument_group("settings", argument_default=argparse.SUPPRESS)
    group.add_argument("--config-file", type=Path, metavar="FILE", help="or OTAVA_CONFIG, or HUNTER_CONFIG")
    for key, variable in SERVICE_KEYS.items():
        group.add_argument(flag_of(key), dest=key, metavar="TEXT", help=f"or {variable}")
    for name in ("project-id", "dataset", "credentials"):
        group.add_argument(f"--bigquery-{name}", help=argparse.SUPPRESS)


def _add_branch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--branch", nargs="?", default=os.environ.get("BRANCH"), help="or BRANCH")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tests", nargs="+", metavar="TEST", help="a test, or a group of tests")
    _add_branch(parser)
    parser.add_argument("--metrics", metavar="A,B", help="only these")
    parser.add_argument("--attrs", metavar="A,B", help="only these attributes of Graphite's events")
    for side, default in (("since", "365 days ago"), ("until", "now")):
        group = parser.add_mutually_exclusive_group()
        group.add_argument(f"--{side}", metavar="DATE", help=f"a date or a phrase (default: {default})")
        group.add_argument(f"--{side}-commit", metavar="COMMIT", help="or the run of this commit")
        group.add_argument(f"--{side}-version", metavar="VERSION", help="or the run of this version")
    parser.add_argument("--last", type=int, metavar="N", help="only the last N runs")
    parser.add_argument("-P", "--p-value", type=float, default=0.001, help="the highest to accept (default: 0.001)")
    parser.add_argument("-M", "--magnitude", type=float, default=0.0, help="the least change, where 0.05 is 5%%")
    parser.add_argument("--window", type=int, default=50, help="the runs that are looked at together (default: 50)")
    parser.add_argument("--orig-edivisive", nargs="?", const="true", metavar="VALUE", help="use the permutation test")
    parser.add_argument("--method", help="use this method of `perfsift analyze` instead, such as its default")
    parser.add_argument("--fail-on-regression", action="store_true", help=f"exit with status {EXIT_REGRESSION} on one")


def run(options: argparse.Namespace) -> int:
    from perfsift.bench.otava import commands

    return commands.run(options)
