"""Look for regressions in the stored samples.

Runs each scan of each service, keeps what it finds for `perfsift report`, and prints how many candidates each stage
removed. A replay runs every scheduled scan in a span, each seeing only the samples up to its own time.
"""

import argparse
import logging
import re
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from perfsift.cli import arguments
from perfsift.core.errors import PerfsiftError, TooLittleDataError
from perfsift.core.start_up import prepare_process

if TYPE_CHECKING:
    from perfsift.config.storage import Ray
    from perfsift.core.runs import ScanRun

EXAMPLE = "perfsift scan --replay-from 2026-03-10 --as-of 2026-03-17"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--as-of", type=arguments.time, metavar="T", help="the time of the scan (default: now)")
    parser.add_argument("--replay-from", type=arguments.time, metavar="T", help="also run the scans since then")
    parser.add_argument("--ray-address", type=_cluster, metavar="HOST:PORT", help="a Ray cluster to join, or `auto`")
    parser.add_argument("--no-notify", action="store_true", help="send no notifications now")
    parser.add_argument("--accept-lost-state", action="store_true", help="go on though the state is gone or replaced")
    arguments.add_services(parser)
    arguments.add_gate(parser)


def run(options: argparse.Namespace) -> int:
    as_of = int(time.time()) if options.as_of is None else options.as_of  # before seconds go into loading libraries

    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.queries.reporting import gather_report
    from perfsift.report.scans import scan_lines
    from perfsift.report.terminal import progress_bar, show
    from perfsift.scan.runner import plan_scans, run_plan, with_missed_runs
    from perfsift.state import State
    from perfsift.store.inbox import take_in_or_warn

    config = load_config(options.config)
    if options.ray_address:
        config = config.model_copy(update={"ray": options.ray_address})
    state = State.of(config)
    if options.accept_lost_state:
        state.database.accept_loss()
    previous = {(run.service, run.scan): run for run in state.scans.latest()}
    take_in_or_warn(config)
    plan = plan_scans(config, as_of, options.replay_from, options.service)
    if options.as_of is None and options.replay_from is None:
        plan = with_missed_runs(config, plan)
    if not plan:
        remedy = "Start with `perfsift record` or `perfsift ingest`, or name the settings with --config."
        raise TooLittleDataError("there are no samples to scan", remedy, str(config.store))
    for name in (name for name, turns in plan.items() if not turns):
        log.warning("%s is not scanned, because its `scans` is empty", name)
    with progress_bar() as progress:
        results = list(progress.track(run_plan(config, plan), sum(map(len, plan.values())), description="Scanning"))

    runs = [result.run for result in results if not (result.error and result.run.problem)]
    show(list(scan_lines(runs, [regression for result in results for regression in result.news])))
    for key, last in {(run.service, run.scan): run for run in runs}.items():
        for note in _warnings(last, previous.get(key)):
            log.warning("%s/%s: %s", last.service, last.scan, note)
    errors = [result.error for result in results if result.error]
    try:
        if config.notify.channels and not options.no_notify:
            from perfsift.notify.notifying import notify

            notify(config)
    except PerfsiftError as failure:
        errors.append(failure)
    for error in errors:
        log.error("%s", error)
    if errors:
        return errors[0].exit_code
    if not options.fail_on_regression:
        return 0
    return arguments.gate(replace(gather_report(config, only=options.service), awaited={}))  # judged as of its own time


def _warnings(run: "ScanRun", previous: "ScanRun | None") -> list[str]:
    """Return the warnings that are new since the previous run, as cron mails each. `report` shows them all."""

    def gist(note: str) -> str:
        return re.sub(r"\d\S*| ", "", note)

    if previous and run.problem and not previous.problem:
        return [f"it can no longer judge: {run.problem}", *run.notes]
    said = set(map(gist, previous.notes if previous and not run.is_partial else ()))
    return [note for note in run.notes if gist(note) not in said]


def _cluster(address: str) -> "Ray":
    from perfsift.config.storage import Ray

    try:
        return Ray(address=address)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{address!r} is no cluster's address; write HOST:PORT, or auto") from None
