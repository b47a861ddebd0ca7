"""Store profiles that other tools wrote.

Reads pprof, JFR, OpenTelemetry's profiles, the output of `perf script`, speedscope, V8's .cpuprofile, folded stacks,
and Parquet or CSV tables with the columns time, stack and count, compressed or not. The format is told from the
content. If any file is refused, nothing is stored.

With --requests the files are tables of work done, with the columns time, endpoint, count and perhaps revision.
"""

import argparse
import logging
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from perfsift.cli import arguments
from perfsift.core.errors import InputError, printable
from perfsift.core.measure import COST_TYPES
from perfsift.core.units import format_time

if TYPE_CHECKING:
    from perfsift.config import Config
    from perfsift.core.model import Profile

EXAMPLE = "perfsift ingest --service shop --time 2026-03-02T14:30:00Z --revision 3f2a9c1 web-1.folded"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a profile, or - for standard input")
    parser.add_argument(
        "--service", type=arguments.service, help="the service that was profiled (default: as OpenTelemetry names it)"
    )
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
    from perfsift.ingest import read_profiles
    from perfsift.ingest.otlp.resources import of_service
    from perfsift.ingest.requests import read_requests
    from perfsift.report.terminal import progress_bar

    if options.requests and (options.time is not None or options.rate):
        raise InputError("a table of requests has times of its own, and no rate", "Leave out --time and --rate.")
    config, labels = load_config(options.config), dict(options.label)
    each = {name: service.roots for name, service in config.services.items()}
    roots = config.service(options.service).roots if options.service else each
    period = round(1e9 / options.rate) if options.rate else None
    read = partial(read_profiles, roots=roots, time=options.time, period_ns=period, type=options.type)
    services, files = defaultdict[str, list["Profile"]](list), dict[str, str]()
    with progress_bar() as bar:
        for file in bar.track(dict.fromkeys(options.files), description="Reading"):
            profiles = (
                read_requests(file, options.revision) if options.requests else read(file, revision=options.revision)
            )
            for profile in of_service(profiles, options.service, file):
                services[profile.service].append(replace(profile, labels={**profile.labels, **labels}))
                files[profile.file] = file
    for name, profiles in sorted(services.items()):
        _store(config, name, profiles, files)
    return 0


def _store(config: "Config", service: str, profiles: "list[Profile]", files: dict[str, str]) -> None:
    """`files` has the name of each profile's file."""
    from perfsift.core.batches import FURTHEST_AHEAD
    from perfsift.core.model import by_type
    from perfsift.ingest.sample_types import amount_of
    from perfsift.report.terminal import working
    from perfsift.store import Store
    from perfsift.store.cumulative import increases

    if config.services and service not in config.services:
        listed = ", ".join(map(repr, config.services))
        log.warning("the settings list %s but not %r, which gets the defaults", listed, service)
    store, width = Store.of(config), config.service(service).bin
    with working("Storing"), increases(store, service, profiles, whole_first=True) as added:
        written = {type: store.write(service, alike, width) for type, alike in by_type(added).items()}
    first = min(int(profile.times.min()) for profile in profiles)
    last = max(int(profile.times.max()) for profile in profiles)
    span = f"at {format_time(first)}" if first == last else f"from {format_time(first)} to {format_time(last)}"
    if last > time.time() + FURTHEST_AHEAD:
        remedy = "Check the clocks, and give local times their offset: those without one are UTC."
        log.warning("samples of %s lie in the future, and no scan sees them until then. %s", format_time(last), remedy)
    for type, offered in by_type(profiles).items():
        if stored := written[type].samples if type in written else 0:
            print(f"Stored {amount_of(stored, type)} of {printable(service)}, {span}.")
        if repeated := sum(profile.samples for profile in offered) - stored:
            print(f"Skipped {amount_of(repeated, type)} that the store already has.")
    repeated_files = {file for done in written.values() for file in done.repeated_files}
    if repeats := [name for file, name in files.items() if file in repeated_files]:
        remedy = "If one is from another host or process, ingest it with a label of its own, as `--label host=web-2`."
        log.warning(
            "nothing tells these from what was sent before, so they count once: %s. %s", ", ".join(repeats), remedy
        )


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0.001 <= (rate := float(text)) <= 10**6:
            return rate
    raise argparse.ArgumentTypeError(f"{text!r} is not a rate; write the samples a second, such as 99")
