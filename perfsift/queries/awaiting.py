"""What a report says of the scans that have no current result, and of when they will."""

import time
from collections.abc import Sequence
from contextlib import suppress

from perfsift.config import Config, Scan
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.errors import StoreError
from perfsift.core.runs import ScanRun
from perfsift.core.units import format_duration, format_time
from perfsift.store import Store

SCHEDULE_LOCK = "schedule"  # a server holds it while it runs the scans


def awaited(config: Config, names: Sequence[str], runs: Sequence[ScanRun]) -> dict[str, str]:
    """Return, by service/scan, a phrase for each scan that needs more history, has not run, or has fallen behind."""
    store, now, latest = Store.of(config), int(time.time()), {(run.service, run.scan): run for run in runs}
    is_served, waits = _is_served(store), {}
    for name in names:
        service, extent = config.service(name), None
        with suppress(StoreError):  # the scans say what is wrong with the samples
            extent = store.extent(name, store.main_type(name))
        for scan in service.scans:
            if wait := _wait(scan, service.bin, latest.get((name, scan.name)), extent, is_served, now):
                waits[f"{name}/{scan.name}"] = wait
    return waits


def _wait(
    scan: Scan, width: int, run: ScanRun | None, extent: tuple[int, int] | None, is_served: bool, now: int
) -> str:
    remedy = "The server runs it next" if is_served else "Run `perfsift scan`"
    if run and not run.problem:
        is_behind = extent and min(extent[1], now) > run.as_of + scan.analysis + scan.extended
        return f"has not seen the samples since {format_time(run.as_of)}. {remedy}" if is_behind else ""
    least = MIN_HISTORY_BINS * width + scan.analysis + scan.extended
    if extent:
        ready = extent[0] + least
        if (ready := ready + -ready % (scan.every if is_served else width)) > now:
            return f"has its first result at {format_time(ready)}, if the samples keep coming"
    elif is_served and not run:
        return f"has no samples yet. Its first result comes about {format_duration(least)} after they begin"
    return "" if run else f"has not run yet. {remedy}"


def _is_served(store: Store) -> bool:
    with suppress(StoreError):  # such as a store that may only be read
        return bool(store.database or store.root.exists()) and store.is_locked(None, SCHEDULE_LOCK)
    return False
