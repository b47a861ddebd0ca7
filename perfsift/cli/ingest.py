"""Store profiles that other tools wrote.

Reads folded stacks, and Parquet or CSV tables with the columns time, stack and count, gzipped or not.
The format is told from the content. If any file is refused, nothing is stored.
"""

import argparse
import logging
from dataclasses import replace

from perfsift.cli import arguments
from perfsift.units import format_time

EXAMPLE = "perfsift ingest --service shop --time 2026-03-02T14:30:00Z --revision 3f2a9c1 web-1.folded"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a profile, or - for standard input")
    parser.add_argument("--service", required=True, type=arguments.service, help="the service that was profiled")
    parser.add_argument(
        "--time", type=arguments.time, help="when a file without times was recorded (default: when it was modified)"
    )
    parser.add_argument("--revision", help="the commit or tag that was running")
    parser.add_argument(
        "--label", type=arguments.label, action="append", default=[], metavar="KEY=VALUE", help="may be repeated"
    )


def run(options: argparse.Namespace) -> int:
    from perfsift.config_file import load_config
    from perfsift.ingest import read_profiles
    from perfsift.store import Store

    config = load_config(options.config)
    service = config.service(options.service)
    profiles = [
        replace(profile, labels={**profile.labels, **dict(options.label)})
        for file in dict.fromkeys(options.files)
        for profile in read_profiles(file, service.roots, time=options.time, revision=options.revision)
    ]
    if config.services and options.service not in config.services:
        listed = ", ".join(map(repr, config.services))
        log.warning("the settings list %s but not %r, which gets the defaults", listed, options.service)
    written = Store.of(config).write(options.service, profiles, bin_seconds=service.bin)
    first = min(int(profile.times.min()) for profile in profiles)
    last = max(int(profile.times.max()) for profile in profiles)
    span = f"at {format_time(first)}" if first == last else f"from {format_time(first)} to {format_time(last)}"
    if written.samples:
        print(f"Stored {written.samples:,} sample{'s' * (written.samples != 1)} of {options.service}, {span}.")
    if written.repeated:
        print(f"Skipped {written.repeated:,} sample{'s' * (written.repeated != 1)} that the store already has.")
    return 0
