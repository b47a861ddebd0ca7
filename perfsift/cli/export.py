"""Write a service's merged profile to standard output.

The samples of the whole span are added up, for flame graph tools and the like.
"""

import argparse
import io
import sys

from perfsift.cli import arguments
from perfsift.errors import InputError, TooLittleDataError
from perfsift.units import format_time

EXAMPLE = "perfsift export --service shop --from 2026-03-02 --to 2026-03-03 > monday.folded"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--service", required=True, type=arguments.service, help="the service to export")
    parser.add_argument("--format", choices=["folded"], default="folded", help="default: folded")
    parser.add_argument("--from", dest="start", type=arguments.time, metavar="TIME", help="the start, included")
    parser.add_argument("--to", dest="end", type=arguments.time, metavar="TIME", help="the end, excluded")


def run(options: argparse.Namespace) -> int:
    from perfsift.config_file import load_config
    from perfsift.ingest.folded import write_folded
    from perfsift.store import Store

    if options.start is not None and options.end is not None and options.start >= options.end:
        raise InputError("--from is not before --to, so the span is empty", "Give a later --to: it is excluded.")
    config = load_config(options.config)
    store = Store.of(config)
    if options.service not in (known := store.services()):
        remedy = f"It has {', '.join(map(repr, known))}." if known else "Add some with `perfsift record` or `ingest`."
        raise InputError(f"the store has no samples of {options.service!r}", remedy, str(config.store))
    counts = store.merged(options.service, options.start, options.end)
    if not counts:
        limits = {"from": options.start, "before": options.end}
        span = " and ".join(f"{word} {format_time(time)}" for word, time in limits.items() if time is not None)
        raise TooLittleDataError(f"{options.service!r} has no samples {span}", "Widen --from and --to; times are UTC.")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_folded(counts, sys.stdout)
    return 0
