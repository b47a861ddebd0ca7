"""Decides which of a service's samples may be pruned: those that no scan and no regression needs any more."""

from collections.abc import Iterator, Sequence

from perfsift.config import Config, Scan
from perfsift.core.units import DAY
from perfsift.regressions.regression import Regression
from perfsift.state import State
from perfsift.store.pruning import Pruning

SLACK = 10 * DAY  # beyond the windows of the longest scan: for replays, comparisons, and scans that catch up
_SPARED_BINS = 37  # on each side of a regression's moments, which its flame graph compares


def pruning_of(config: Config, state: State, name: str, now: int) -> Pruning:
    age, service = config.retention.prune_after or state.store.default_pruning(), config.service(name)
    if age == "never":
        return Pruning()
    before, unscanned = _scanned(state, name, service.scans, now) if age == "auto" else (now - age, [])
    extents = (state.store.extent(name, type) for type in state.store.cost_types(name))
    if not any(extent and extent[0] < before for extent in extents):
        return Pruning()
    state.database.tie_to_bucket()  # another machine's state would not know the regressions
    reach = _SPARED_BINS * service.bin
    moments = {time for known in state.regressions.briefs() if known.service == name for time in _moments(known)}
    return Pruning(before, [*unscanned, *((time - reach, time + reach) for time in moments)])


def _scanned(state: State, name: str, scans: Sequence[Scan], now: int) -> tuple[int, list[tuple[int, int]]]:
    """Returns the time before which scans are done, and the spans that none of them has read.

    Age counts from the latest scan that could judge, so a service that stops keeps its last weeks.
    """
    read = [
        (time - scan.span, time) for scan in scans for time in state.scans.judged_times(name, scan.name, 0, now + 1)
    ]
    unscanned, reached = [], 0
    for start, end in sorted(read):
        if start > reached:
            unscanned.append((reached, start))
        reached = max(reached, end)
    return reached - max((scan.span for scan in scans), default=0) - SLACK, unscanned


def _moments(regression: Regression) -> Iterator[int]:
    yield from (regression.started, regression.settled, *regression.life.eased)
    if regression.life.recovered:
        yield regression.life.recovered
