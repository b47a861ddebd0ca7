"""Find where a benchmark changed, by running it on a few revisions.

Picks the revision that will tell most, runs the command on it, and repeats. The command must print its figure last.
With --repo it runs in a worktree of its own. Runs are saved, so the same call resumes, and a larger budget goes on.
"""

import argparse
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from perfsift.cli import arguments
from perfsift.cli.signals import cleaning_up_on_signals
from perfsift.core.errors import EXIT_REGRESSION, InputError

if TYPE_CHECKING:
    from perfsift.bench.history.records import History
    from perfsift.bench.history.search import Campaign

EXAMPLE = "perfsift history --repo . --range v1.0..main --run 'make -s && ./bench' --budget 60"
KERNELS = ("brownian", "rbf", "rational-quadratic", "matern-3/2", "matern-5/2")
STRATEGIES = ("steps", "uncertainty", "random")

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--run", dest="command", required=True, metavar="COMMAND", help="for the shell; {revision} is replaced")
    add("--budget", type=int, required=True, metavar="N", help="the most runs to make, saved ones included")
    add("--repo", type=Path, metavar="FOLDER", help="check each revision out of this git repository")
    which = parser.add_mutually_exclusive_group().add_argument
    which("--revisions", type=Path, metavar="FILE", help="the revisions, one a line and oldest first")
    which("--range", metavar="OLD..NEW", help="the commits of --repo (default: all that lead to HEAD)")
    which("--backfill", metavar="FILE", help="only the commits behind the changes in these benchmark results")
    add("--metric", metavar="NAME", help="with --backfill, the metric that the command measures")
    add("--timeout", type=arguments.duration, default="1h", metavar="D", help="for each run (default: 1h)")
    add("--higher-is-better", action="store_true", help="a fall of the figure is a regression")
    add(
        "--kernel",
        choices=KERNELS,
        default=KERNELS[0],
        help="the kernel of the Gaussian process (default: %(default)s)",
    )
    add(
        "--choose",
        choices=STRATEGIES,
        default=STRATEGIES[0],
        help="how to pick the next revision (default: %(default)s)",
    )
    add("--fresh", action="store_true", help="forget the saved runs of this command")
    add("--fail-on-regression", action="store_true", help=f"exit with status {EXIT_REGRESSION} if it got worse")
    arguments.add_format(parser, documents=True)


def run(options: argparse.Namespace) -> int:
    from perfsift.bench.history.command import Benchmark
    from perfsift.bench.history.records import History, Revision
    from perfsift.bench.history.runner import map_history
    from perfsift.config.file import load_config
    from perfsift.report.terminal import progress_bar
    from perfsift.report.words import short_revision
    from perfsift.store import Store

    _check(options)
    store, campaign = Store.of(load_config(options.config)), _campaign(options)
    if not campaign.revisions:
        log.info("there is nothing to fill in: no change in %s has unmeasured commits behind it", options.backfill)
        if options.format == "json":
            _print(History([], [], 0), "json")
        return 0
    with cleaning_up_on_signals(), progress_bar() as progress:
        task = progress.add_task("Starting", total=campaign.budget)

        def watch(done: int, revision: Revision) -> None:
            doing = f"Run {done + 1} of {campaign.budget}: {short_revision(revision.name)[:40]!a}"
            progress.update(task, completed=done, description=doing)

        benchmark = Benchmark(options.command, options.timeout)
        history = map_history(campaign, benchmark, options.repo, store, options.fresh, watch)
    _print(history, options.format)
    return EXIT_REGRESSION if options.fail_on_regression and any(step.regression for step in history.steps) else 0


def _check(options: argparse.Namespace) -> None:
    from perfsift.bench.history.search import MOST_RUNS

    if not options.repo and not options.revisions:
        raise InputError("there are no revisions to measure", "Give --repo; or list them with --revisions.")
    if not 2 <= options.budget <= MOST_RUNS:
        raise InputError(
            f"it must be from 2 to {MOST_RUNS:,}", "One run for twenty revisions is a good start.", "--budget"
        )
    if options.timeout <= 0:
        raise InputError("no run could finish", "Give a duration such as 30m.", "--timeout")
    if options.metric and not options.backfill:
        raise InputError("it chooses among the results that --backfill reads", "Leave it out.", "--metric")


def _campaign(options: argparse.Namespace) -> "Campaign":
    from perfsift.bench.history import revisions as find
    from perfsift.bench.history.search import Campaign

    ranges, higher_is_better = list[tuple[int, int]](), options.higher_is_better
    if options.backfill:
        analysis = find.analysis_of(options.backfill, options.metric, options.repo)
        revisions, ranges = find.commits_behind(options.repo, analysis)
        higher_is_better |= analysis.series.higher_is_better
    elif options.revisions:
        revisions = find.listed_revisions(options.revisions, options.repo)
    else:
        revisions = find.commits_in(options.repo, options.range)
    return Campaign(revisions, options.budget, options.kernel, options.choose, higher_is_better, ranges)


def _print(history: "History", format: str) -> None:
    from perfsift.bench.report.history import history_json, history_lines
    from perfsift.report.terminal import show

    if format == "html":
        from perfsift.bench.report.html import history_html

        sys.stdout.write(history_html(history))
    elif format == "markdown":
        from perfsift.bench.report.markdown import history_markdown

        sys.stdout.write(history_markdown(history))
    elif format == "json":
        print(history_json(history).as_text())
    else:
        show(list(history_lines(history)))
