"""Store profiles that other tools wrote.

Reads pprof, the output of `perf script`, speedscope, V8's .cpuprofile, folded stacks, and Parquet or CSV tables
with the columns time, stack and count, compressed or not. The format is told from the content. If any file is
refused, nothing is stored.

With --requests the files are tables of work done, with the columns time, endpoint, count and perhaps revision.
"""

import argparse
import logging
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from perfsift.cli import arguments
from perfsift.core.errors import InputError
from perfsift.core.measure import COST_TYPES
from perfsift.core.units import format_time

EXAMPLE = "perfsift ingest --service shop --time 2026-03-02T14:30:00Z --revision 3f2a9c1 web-1.folded"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a profile, or - for standard input")
    parser.add_argument("--service", required=True, type=arguments.service, help="the service that was profiled")
    parser.add_argument(
        "--time", type=arguments.time, help="when it was recorded (default: as it says, or when it was modified)"
    )
    parser.add_argument(
        "--type",
        choices=COST_TYPES,
        help="what the numbers are, or which to take from a file of several (default: as it says, or else cpu)",
    )
    parser.add_argument("--rate", type=_rate, metavar="HZ", help="samples a second, for files that do not say")
    parser.add_argument("--requests", action="store_true", help="the files count requests, and are no profiles")
    parser.add_argument("--revision", help="the commit or tag that was running")
    parser.add_argument(
        "--label", type=arguments.label, action="append", default=[], metavar="KEY=VALUE", help="may be repeated"
    )


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.core.batches import FURTHEST_AHEAD
    from perfsift.core.model import by_type
    from perfsift.ingest import read_profiles
    from perfsift.ingest.requests import read_requests
    from perfsift.ingest.sample_types import amount_of
    from perfsift.report.terminal import progress_bar, working
    from perfsift.store import Store
    from perfsift.store.cumulative import increases

    if options.requests and (options.time is not None or options.rate):
        raise InputError("a table of requests has times of its own, and no rate", "Leave out --time and --rate.")
    config = load_config(options.config)
    service = config.service(options.service)
    period = round(1e9 / options.rate) if options.rate else None
    read_file = partial(read_profiles, time=options.time, revision=options.revision, period_ns=period)
    with progress_bar() as bar:
        files = {
            file: read_requests(file, options.revision)
            if options.requests
            else read_file(file, service.roots, type=options.type)
            for file in bar.track(dict.fromkeys(options.files), description="Reading")
        }
    labels = dict(options.label)
    profiles = [replace(profile, labels={**profile.labels, **labels}) for read in files.values() for profile in read]
    if config.services and options.service not in config.services:
        listed = ", ".join(map(repr, config.services))
        log.warning("the settings list %s but not %r, which gets the defaults", listed, options.service)
    store = Store.of(config)
    with working("Storing"), increases(store, options.service, profiles, whole_first=True) as added:
        written = {type: store.write(options.service, alike, service.bin) for type, alike in by_type(added).items()}
    first = min(int(profile.times.min()) for profile in profiles)
    last = max(int(profile.times.max()) for profile in profiles)
    span = f"at {format_time(first)}" if first == last else f"from {format_time(first)} to {format_time(last)}"
    if last > time.time() + FURTHEST_AHEAD:
        remedy = "Check the clocks, and give local times their offset: those without one are UTC."
        log.warning("samples of %s lie in the future, and no scan sees them until then. %s", format_time(last), remedy)
    for type, offered in by_type(profiles).items():
        if stored := written[type].samples if type in written else 0:
            print(f"Stored {amount_of(stored, type)} of {options.service}, {span}.")
        if repeated := sum(profile.samples for profile in offered) - stored:
            print(f"Skipped {amount_of(repeated, type)} that the store already has.")
    repeated_files = {file for done in written.values() for file in done.repeated_files}
    if repeats := [file for file, read in files.items() if read[0].file in repeated_files]:
        remedy = "If one is from another host or process, ingest it with a label of its own, as `--label host=web-2`."
        log.warning(
            "nothing tells these from what was sent before, so they count once: %s. %s", ", ".join(repeats), remedy
        )
    return 0


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0.001 <= (rate := float(text)) <= 10**6:
            return rate
    raise argparse.ArgumentTypeError(f"{text!r} is not a rate; write the samples a second, such as 99")
