"""Copy a service's history from Pyroscope or Parca, and scan it.

Fetches one merged profile for each bin and revision, replays the scans over them, and prints the regressions. After
a break, the same command goes on where it stopped.
"""

import argparse
import logging
import re
import time
from typing import TYPE_CHECKING

from perfsift.cli import arguments
from perfsift.core.errors import InputError, PerfsiftError, TooLittleDataError
from perfsift.core.units import DAY, MINUTE, format_time

if TYPE_CHECKING:
    from perfsift.operations.importing import Import

EXAMPLE = "perfsift import pyroscope http://pyroscope:4040 --service shop --from 2026-03-01"

_DEFAULT_DAYS = 30
_ARRIVING = 5 * MINUTE  # for every client's profile to reach the server

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("server", choices=["pyroscope", "parca"], help="what holds the profiles")
    add("url", metavar="URL", type=_url, help="its address")
    add("--service", required=True, type=arguments.service, help="the service to store them under")
    add("--selector", help='which profiles to take, such as {job="shop"} (default for Pyroscope: the service\'s)')
    arguments.add_type(parser)
    add(
        "--from", dest="start", type=arguments.time, metavar="TIME", help=f"(default: {_DEFAULT_DAYS} days before --to)"
    )
    ending = parser.add_mutually_exclusive_group()
    ending.add_argument("--to", dest="end", type=arguments.time, metavar="TIME", help="(default: now)")
    ending.add_argument("--follow", action="store_true", help="then go on with each new bin, and scan and notify")
    add("--revision-label", type=_key, metavar="KEY", help="(default: revision, or else service_git_ref)")
    add("--token-env", metavar="VARIABLE", help="holds the bearer token, or the password of --user")
    add("--user", help="for basic authentication")
    add("--tenant", help="is sent as X-Scope-OrgID")
    add("--no-scan", action="store_true", help="only store the profiles")


def run(options: argparse.Namespace) -> int:
    from perfsift.ingest.metrics.endpoint import SourceError

    end = min(int(time.time()) - _ARRIVING, options.end or 2**62)
    start = end - _DEFAULT_DAYS * DAY if options.start is None else options.start
    job = _job(options)
    if start >= end - end % job.width:
        raise InputError("the span holds no bin that is over", "Give an earlier --from.")
    with job.store.locked(job.service, f"importing-{job.type}", wait=False) as is_held:
        if not is_held:
            raise InputError(f"another import of {job.service!r} is running", "Wait until it ends, or stop it.")
        _copy(job, start, end)
        if not job.progress.spans and not options.follow:
            raise _nothing_found(job, end)
        status = 0 if options.no_scan else _scan(job, end, is_history=True)
        while options.follow:
            time.sleep(job.width - (time.time() - _ARRIVING) % job.width)
            try:
                _copy(job, end, until := int(time.time()) - _ARRIVING)
                end = until
                status = 0 if options.no_scan else _scan(job, end, is_history=False)
            except SourceError as error:
                log.warning("%s It is tried again with the next bin.", error)
    return status


def _job(options: argparse.Namespace) -> "Import":
    from perfsift.config.file import load_config
    from perfsift.ingest.labels import REVISION_KEYS
    from perfsift.ingest.metrics.endpoint import Endpoint, authorization
    from perfsift.ingest.profile_servers import SERVERS, narrowed
    from perfsift.operations.importing import Import

    if options.server == "parca" and not options.selector:
        raise InputError(
            "Parca does not know services by name", "Say which profiles to take, as --selector '{job=\"shop\"}'."
        )
    if options.user and not options.token_env:
        raise InputError("--user has no password", "Give --token-env, with the variable that holds it.")
    selector = narrowed(options.selector or "", {} if options.selector else {"service_name": options.service})
    headers = authorization(options.token_env, options.user) | (
        {"X-Scope-OrgID": options.tenant} if options.tenant else {}
    )
    server = SERVERS[options.server](Endpoint(options.server.title(), options.url, headers, attempts=4))
    keys = [options.revision_label] if options.revision_label else REVISION_KEYS
    return Import(load_config(options.config), server, selector, options.service, options.type, keys)


def _copy(job: "Import", start: int, end: int) -> None:
    from perfsift.ingest.sample_types import amount_of
    from perfsift.report.terminal import progress_bar

    spans = job.spans(start, end)
    with progress_bar() as bar:
        stored = {span: amount for span in bar.track(spans, description="Importing") if (amount := job.run(span))}
    if stored:
        first, last = format_time(min(stored)[0]), format_time(max(stored)[1])
        print(
            f"Stored {amount_of(sum(stored.values()), job.type)} of {job.service}, from {first} to {last}.", flush=True
        )


def _nothing_found(job: "Import", end: int) -> TooLittleDataError:
    cause = f"{job.server.endpoint.product} has no {job.type} profiles of {job.selector} in that span"
    if others := job.other_types((end - DAY // 2, end)):
        return TooLittleDataError(cause, f"Give {' or '.join(f'`--type {type}`' for type in others)}.")
    return TooLittleDataError(cause, "Check --selector, --tenant and --from.")


def _scan(job: "Import", end: int, is_history: bool) -> int:
    """Replays the scans over history and prints the report, or else runs those that are due and notifies."""
    from perfsift.notify.notifying import notify
    from perfsift.queries.reporting import gather_report
    from perfsift.report.as_text import report_lines
    from perfsift.report.scans import scan_lines
    from perfsift.report.terminal import progress_bar, show
    from perfsift.scan.runner import run_plan

    plan = job.scans(end, is_history)
    with progress_bar() as bar:
        results = list(bar.track(run_plan(job.config, plan), len(plan[job.service]), description="Scanning"))
    if not (errors := [result.error for result in results if result.error]):
        job.progress.unscanned = None
        job.save()
    if results:
        show(list(scan_lines([result.run for result in results], [new for result in results for new in result.news])))
    try:
        if is_history:
            show(report_lines(gather_report(job.config, only=[job.service]), False))
        else:
            notify(job.config)
    except PerfsiftError as failure:
        errors.append(failure)
    for error in errors:
        log.error("%s", error)
    return errors[0].exit_code if errors else 0


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s@?#]+", text):  # it may hold a password, so it is not repeated
        raise argparse.ArgumentTypeError("write an address such as http://pyroscope:4040, without a password")
    return text


def _key(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][\w.]*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no label's key; write one such as version")
    return text
