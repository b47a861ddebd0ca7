"""When each scan runs: at the multiples of its `every`, counted from 1970 in UTC.

What is due follows from the runs in the state, so a restart loses nothing, and a scan by cron or by another server
counts as well.
"""

from collections.abc import Sequence

from perfsift.config import Scan
from perfsift.state import State

TURN_LOCK = "turn"  # of a service: a server holds it from finding that a scan is due until that is saved

Spans = dict[str, tuple[int, int]]  # the first and the last turn of each scan


def last_turn(scan: Scan, now: float) -> int:
    return int(now) // scan.every * scan.every


def due_spans(state: State, service: str, scans: Sequence[Scan], now: int, retry: bool = False) -> Spans:
    """Return each scan's first and last due time, as far back as its history. `retry` includes failed runs."""
    latest = {run.scan: run.as_of for run in state.scans.latest() if run.service == service and run.as_of <= now}
    spans = {}
    for scan in scans:
        last = last_turn(scan, now)
        earliest = last_turn(scan, max(last - scan.history, 0))
        if judged := state.scans.judged_times(service, scan.name, earliest, now + 1):
            first = last_turn(scan, judged[-1]) + scan.every
        else:
            first = max(earliest, last_turn(scan, latest.get(scan.name, now)))
        if first <= last and (retry or latest.get(scan.name, -1) < last):
            spans[scan.name] = (first, last)
    return spans
