"""Decides which of a service's samples may be pruned: those that no scan, check or regression needs any more."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from perfsift.config import Config, Scan, Service
from perfsift.core.measure import ProfileType
from perfsift.core.model import Ints
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, END_OF_TIME
from perfsift.regressions.regression import Regression
from perfsift.scan.releases.due import control_length, spans_read
from perfsift.scan.releases.history import History
from perfsift.state import State
from perfsift.store.catalog import Catalog
from perfsift.store.layout import seconds
from perfsift.store.pruning import Pruning

SLACK = 10 * DAY  # beyond the windows of the longest scan, for replays and comparisons
_SPARED_BINS = 37  # on each side of a regression's moments, which its flame graph compares

Span = tuple[int, int]


def prunings_of(config: Config, state: State, name: str, now: int) -> dict[ProfileType, Pruning]:
    """Returns what may be pruned of each type that has samples old enough."""
    store, service = state.store, config.service(name)
    if (age := config.retention.prune_after or store.default_pruning()) == "never":
        return {}
    latest = now - SLACK if age == "auto" else now - age
    firsts = {type: extent[0] for type in store.cost_types(name) if (extent := store.extent(name, type))}
    if not (types := [type for type, first in firsts.items() if first < latest]):
        return {}
    state.database.tie_to_bucket()  # another machine's state would not know the regressions
    runs = state.scans.judged_runs(name, 0, now + 1) if age == "auto" else []
    reach = _SPARED_BINS * service.bin
    moments = {time for known in state.regressions.briefs() if known.service == name for time in _moments(known)}
    shown, prunings = [(time - reach, time + reach) for time in moments], {}
    for type in types:
        before, unscanned = latest, []
        if age == "auto":
            catalog, own = Catalog.of(store.files(name, type)), [run for run in runs if type in run.types]
            before = _left_behind(service.scans, own)
            unscanned = list(_unscanned(service.scans, own, seconds(catalog.rows(catalog.parts())["time"])))
        if firsts[type] < before:
            checked = _checked(History.of(state, name, service, END_OF_TIME, type), service, before)
            prunings[type] = Pruning(before, [*unscanned, *shown, *checked])
    return prunings


def _left_behind(scans: Sequence[Scan], runs: Sequence[ScanRun]) -> int:
    """Returns the time before which no scan will read.

    Age counts from the latest run that could judge, so a service that stops keeps its last weeks.
    """
    last = {run.scan: run.as_of for run in runs}
    reached = max((last.get(scan.name, 0) for scan in scans), default=0)
    # One that is new, or has been failing, catches up as far back as its history.
    oldest_read = (max(last.get(scan.name, 0), reached - scan.history) - scan.span for scan in scans)
    return min([reached - _longest(scans) - SLACK, *oldest_read])


def _unscanned(scans: Sequence[Scan], runs: Sequence[ScanRun], sampled: Ints) -> Iterator[Span]:
    """Yields the spans that no scan has read, and those that a replay has yet to judge, with the history it needs."""
    by_name, reached = {scan.name: scan for scan in scans}, 0
    runs = [run for run in runs if run.scan in by_name]
    for start, end in sorted((run.as_of - by_name[run.scan].span, run.as_of) for run in runs):
        if start > reached:
            yield reached, start
        reached = max(reached, end)
    for scan in (scan for scan in scans if scan.kind != "online"):  # which never catches up
        times = [run.as_of for run in runs if run.scan == scan.name]
        if runs and runs[0].scan == scan.name:  # the history before the first of all runs is unjudged too
            times.insert(0, 0)
        for earlier, later in pairwise(times):
            until = later - max(SLACK, scan.analysis + scan.extended)
            if earlier < until and np.any((earlier <= sampled) & (sampled < until)):
                yield earlier - _longest(scans), later


def _longest(scans: Sequence[Scan]) -> int:
    return max((scan.span for scan in scans), default=0)


def _checked(history: History, service: Service, before: int) -> Iterator[Span]:
    """Yields what the checks of recent releases read, and the next will. A revision may run for months."""
    for release in history.rollouts:
        if release.last >= before or release is history.rollouts[-1]:
            yield from spans_read(release, history.control_of(release), service.bin)
    for newest in history.rollouts[-1:]:
        yield newest.last - control_length(service.bin), newest.last + 1


def _moments(regression: Regression) -> Iterator[int]:
    yield from (regression.started, regression.settled, *regression.life.eased)
    if regression.life.recovered:
        yield regression.life.recovered
