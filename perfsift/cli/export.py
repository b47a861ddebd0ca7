"""Write a service's merged profile to standard output.

The samples of the whole span are added up, for `go tool pprof`, speedscope or flame graph tools.
"""

import argparse
import io
import logging
import sys

from perfsift.cli import arguments
from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.units import END_OF_TIME, format_time

EXAMPLE = "perfsift export --service shop --from 2026-03-02 --to 2026-03-03 > monday.folded"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--service", required=True, type=arguments.service, help="the service to export")
    arguments.add_type(parser)
    parser.add_argument("--format", choices=["folded", "pprof", "speedscope"], default="folded", help="default: folded")
    parser.add_argument("--from", dest="start", type=arguments.time, metavar="TIME", help="the start, included")
    parser.add_argument("--to", dest="end", type=arguments.time, metavar="TIME", help="the end, excluded")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.ingest.folded import write_folded
    from perfsift.ingest.pprof.writing import pprof_bytes
    from perfsift.ingest.speedscope import speedscope_bytes
    from perfsift.report.terminal import working
    from perfsift.store import Store
    from perfsift.store.catalog import pruned_until
    from perfsift.store.inbox import take_in_or_warn

    if options.start is not None and options.end is not None and options.start >= options.end:
        raise InputError("--from is not before --to, so the span is empty", "Give a later --to: it is excluded.")
    if options.format == "pprof" and sys.stdout.isatty():
        raise InputError("pprof is a binary format", "Send it to a file, as with `> profile.pb.gz`.")
    config = load_config(options.config)
    take_in_or_warn(config)
    store = Store.of(config)
    if options.service not in (known := store.services(options.type)):
        remedy = f"It has {', '.join(map(repr, known))}." if known else "Add some with `perfsift record` or `ingest`."
        kind = f"`{options.type}` " * (options.type != "cpu")
        raise InputError(f"the store has no {kind}samples of {options.service!r}", remedy, str(config.store))
    with working("Merging"):
        profile = store.profile(options.service, options.start, options.end, options.type)
        extent = store.extent(options.service, options.type)
        counts = profile.merged()
    if not counts or extent is None:
        limits = {"from": options.start, "before": options.end}
        span = " and ".join(f"{word} {format_time(time)}" for word, time in limits.items() if time is not None)
        raise TooLittleDataError(f"{options.service!r} has no samples {span}", "Widen --from and --to; times are UTC.")
    if last := pruned_until(store.files(options.service, options.type), options.start or 0, options.end or END_OF_TIME):
        log.warning("samples until %s are pruned, so their light call paths end in [pruned]", format_time(last))
    if options.format == "pprof":
        start, end = max(options.start or 0, extent[0]), min(options.end or END_OF_TIME, extent[1] + 1)
        sys.stdout.buffer.write(pprof_bytes(counts, profile.period_ns, start, end, options.type))
    elif options.format == "speedscope":
        sys.stdout.buffer.write(speedscope_bytes(counts, profile.period_ns, options.service, options.type))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_folded(counts, sys.stdout)
    return 0
