"""Store benchmark results run by run, and compare a pull request's with its base branch.

Regressions on the base branch reach `perfsift report`, the pages and the notifications.
"""

import argparse
import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from perfsift.cli import arguments, reading
from perfsift.cli.signals import cleaning_up_on_signals
from perfsift.core.errors import EXIT_REGRESSION, InputError, TooLittleDataError, printable
from perfsift.core.units import counted

if TYPE_CHECKING:
    from perfsift.bench.measurements import JudgedRun
    from perfsift.bench.results.rerun import Rerun

EXAMPLE = 'perfsift results add bench.json --fail-on-regression --summary "$GITHUB_STEP_SUMMARY"'

_SUITE = "benchmarks"
_EXAMPLES = {
    "add": "bench.json --repo .",
    "compare": "bench.json --base main --min-change 5% --fail-on-regression",
    "list": "--branch main",
    "export": "--branch main > history.jsonl",
}

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="action", required=True)

    def command(name: str, help: str) -> argparse.ArgumentParser:
        subparser = arguments.add_command(commands, name, help, f"perfsift results {name} {_EXAMPLES[name]}")
        subparser.add_argument("--config", type=Path, metavar="FILE", default=argparse.SUPPRESS, help="the settings")
        return subparser

    add = command("add", "store results, and compare the latest run with the base branch")
    reading.add_reading(add)
    _add_judging(add)
    add.add_argument("--no-notify", action="store_true", help="send no notifications")
    compare = command("compare", "compare results, or else the branch's stored ones, and store nothing")
    reading.add_reading(compare, "*")
    _add_judging(compare)
    listing, export = command("list", "list the stored histories"), command("export", "write one as JSON Lines")
    arguments.add_format(listing)
    for subparser in (listing, export):
        for name in ("suite", "branch", "machine"):
            subparser.add_argument(f"--{name}", help="only this one")


def _add_judging(parser: argparse.ArgumentParser) -> None:
    found = "default: that of the files, the CI job or the checkout"
    parser.add_argument("--suite", default=_SUITE, help=f"the name of these benchmarks together (default: {_SUITE})")
    parser.add_argument("--machine", help="keeps a history apart, for files that do not describe their machine")
    parser.add_argument("--branch", help=f"({found})")
    parser.add_argument("--revision", help=f"({found})")
    parser.add_argument("--time", type=arguments.time, help="of the run (default: that of the files, or now)")
    parser.add_argument("--base", metavar="BRANCH", help="(default: the pull request's target, or main or master)")
    parser.add_argument("--min-change", type=arguments.share, default="1%", help="the least that counts (default: 1%%)")
    margin = "a run is fine only if a change of this size would have shown (default: 10%%, or twice --min-change)"
    parser.add_argument("--margin", type=arguments.share, help=margin)
    parser.add_argument("--format", choices=("text", "json", "markdown"), default="text", help="(default: text)")
    parser.add_argument("--summary", metavar="FILE", help="also append the Markdown to this file")
    parser.add_argument("--only-regressions", action="store_true", help="write nothing unless there is a regression")
    gate = f"exit with status {EXIT_REGRESSION} on a regression, and with 8 if it could not tell"
    parser.add_argument("--fail-on-regression", action="store_true", help=gate)
    rerun = "before the gate fails, measure the suspects again with this command, by turns with the base in a worktree"
    parser.add_argument("--rerun", metavar="CMD", help=rerun)
    parser.add_argument("--timeout", type=arguments.duration, default="1h", help="for each rerun (default: 1h)")
    parser.add_argument("--allow-missing-baseline", action="store_true", help="let new benchmarks through the gate")
    allow = "let this benchmark through if it cannot be judged, as after its removal; may hold * and ?, and repeat"
    parser.add_argument("--allow-unjudged", action="append", default=[], metavar="NAME", help=allow)


def run(options: argparse.Namespace) -> int:
    if options.action in ("list", "export"):
        return _show_stored(options)
    from perfsift.bench.detectors.registry import DEFAULT, create
    from perfsift.bench.results.comparison import Judge, margin_for
    from perfsift.bench.results.origin import Origin
    from perfsift.bench.results.suite import Suite
    from perfsift.config.file import load_config
    from perfsift.config.remotes import Remote
    from perfsift.report.terminal import working
    from perfsift.scan.services import repository_of
    from perfsift.state import State
    from perfsift.store import Store

    config = load_config(options.config)
    options.repo = options.repo or config.service(options.suite).repo
    options.has_checkout = not isinstance(options.repo, Remote)
    if not options.has_checkout:
        with repository_of(Store.of(config), config.service(options.suite), fetch=True) as copy:
            options.repo = copy and copy.path
    origin = Origin(**{name: getattr(options, name) for name in Origin.__dataclass_fields__})
    if options.margin is not None and options.margin <= options.min_change:
        raise InputError("--margin is not above --min-change, so no such change could show", "Give a wider margin.")
    rules = Judge(create(DEFAULT, {}), options.min_change, options.margin or margin_for(options.min_change))
    allowances = options.allow_missing_baseline, options.allow_unjudged
    suite = Suite(State.of(config), origin, rules, options.metric, *allowances, _rerun(options))
    given = reading.read(options, by_branch=True) if options.files else None
    with cleaning_up_on_signals(), working("Comparing"):
        judge = suite.add if options.action == "add" else suite.compare
        judged = suite.compare_stored() if given is None else judge(given)
    _write(judged, options)
    if options.action == "add" and judged.track.branch == judged.base and not options.no_notify:
        from perfsift.notify.notifying import notify

        notify(config)
    return _gate(judged) if options.fail_on_regression else 0


def _rerun(options: argparse.Namespace) -> "Rerun | None":
    from perfsift.bench.history.command import Benchmark
    from perfsift.bench.results.rerun import Rerun

    if not options.rerun:
        return None
    if options.timeout <= 0:
        raise InputError("no rerun could finish", "Give a duration such as 30m.", "--timeout")
    return Rerun(Benchmark(options.rerun, options.timeout), options.files, reading.reading_of(options))


def _write(judged: "JudgedRun", options: argparse.Namespace) -> None:
    from perfsift.bench.report import results
    from perfsift.report import terminal

    is_quiet = options.only_regressions and judged.verdict != "worse"
    if is_quiet or options.format != "text":
        for caveat in results.caveats(judged):
            log.warning("%s", caveat)
    if is_quiet:
        return
    if options.format == "text":
        terminal.show(results.as_text(judged))
    else:
        print((results.as_json if options.format == "json" else results.as_markdown)(judged))
    if options.summary:
        try:
            with Path(options.summary).open("a", encoding="utf-8", errors="backslashreplace") as summary:
                print(results.as_markdown(judged), file=summary)
        except OSError as error:
            raise InputError(f"cannot write it ({error.strerror})", "Check the path.", options.summary) from error


def _gate(judged: "JudgedRun") -> int:
    if judged.verdict == "worse":
        return EXIT_REGRESSION
    if judged.doubt:
        raise TooLittleDataError(*judged.doubt)
    return 0


def _show_stored(options: argparse.Namespace) -> int:
    from perfsift.bench.report.results import StoredHistoriesJson
    from perfsift.bench.results.storage import records, stored, summary
    from perfsift.config.file import load_config
    from perfsift.store import Store

    histories = stored(Store.of(load_config(options.config)), options.suite, options.branch, options.machine)
    if options.action == "export":
        if len(histories) != 1:
            remedy = "Choose one of `perfsift results list` with --suite, --branch and --machine."
            raise InputError(f"{len(histories) or 'no'} such histories are stored", remedy)
        for record in records(*histories.values()):
            print(json.dumps(record))
        return 0
    summaries = [summary(track, series) for track, series in histories.items()]
    if options.format == "json":
        print(StoredHistoriesJson.of(histories=summaries).as_text())
        return 0
    for row in summaries:
        size = f"{counted(row['benchmarks'], 'benchmark')}, up to {counted(row['runs'], 'run')}"
        print(printable(f"{row['suite']} ({row['branch']}, {row['machine']}): {size}, the last at {row['last']}"))
    if not summaries:
        print("No such results are stored. Start with `perfsift results add`.")
    return 0
