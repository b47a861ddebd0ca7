"""Brings a service's metrics from their sources into the store, and from there into a scan's windows."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from perfsift.config import Scan
from perfsift.config.metrics import Metric
from perfsift.core.errors import ConfigError, InputError, PerfsiftError
from perfsift.core.readings import Readings
from perfsift.core.units import DAY, HOUR, WEEK
from perfsift.detect.series.metrics import MetricSeries, binned, can_judge
from perfsift.detect.series.windows import Windows
from perfsift.ingest.metrics.endpoint import PartialAnswerError, SourceError
from perfsift.ingest.metrics.sources import open_source
from perfsift.store.folders import UnreadableFileError
from perfsift.store.metrics import MetricFiles

MAX_SERIES = 1000  # of one metric

_LATE_POINTS = HOUR  # until so long after a stretch has ended, its source may still be filling it in
_LONG_HISTORY = 3 * WEEK

log = logging.getLogger(__name__)


def history_of(scan: Scan) -> int:
    """Return the seconds of history for metrics. They follow weekly traffic, so a scan of days gets three weeks."""
    return max(scan.history, _LONG_HISTORY) if scan.history >= 2 * DAY else scan.history


def start_of(scan: Scan, as_of: int) -> int:
    return as_of - scan.extended - scan.analysis - history_of(scan)


def refreshed(
    files: MetricFiles, metric: Metric, step: int, start: int, end: int
) -> tuple[list[Readings], PerfsiftError | None]:
    """Fetch what the store lacks of a span. Return the span's points, and the error if fetching failed."""
    try:
        try:
            _collect(files, metric, step, start, end, int(time.time()))
        except (SourceError, InputError, ConfigError) as error:
            return files.read(start, end), error
        return files.read(start, end), None
    except UnreadableFileError:
        if not (damaged := files.set_aside_damaged()):
            raise
        log.warning("%s: damaged, set aside, and fetched again if its source still has the points", ", ".join(damaged))
        return refreshed(files, metric, step, start, end)


def _collect(files: MetricFiles, metric: Metric, step: int, start: int, end: int, now: int) -> None:
    """Fetches what the store lacks of a span. A stretch at a time, or Graphite answers from a coarser archive."""
    fetch, fetched = open_source(metric, step), files.fetched()
    partial = None
    for begins in files.stretches(start, min(end, now)):
        ends = begins + files.length
        if metric.table or fetched.get(begins, 0) < ends + _LATE_POINTS:
            try:
                series = fetch(begins, min(ends, now + 1))
            except PartialAnswerError as error:  # a store of old data that is down must not keep out the new
                partial = error
                continue
            if len(series) > MAX_SERIES:
                cause = f"it has {len(series):,} series, and the limit is {MAX_SERIES:,}"
                raise InputError(cause, "Add them up in the query, as in `sum by (endpoint) (...)`.")
            files.add(begins, series, now, only_if_new=bool(metric.table))
    if partial:
        raise partial


@dataclass(frozen=True, eq=False)
class WindowedMetric:
    """One series of a metric, in the windows of one scan."""

    metric: Metric
    readings: Readings
    windows: Windows
    series: MetricSeries | None  # None where there are too few points to judge

    @classmethod
    def all_of(cls, metric: Metric, series: Sequence[Readings], scan: Scan, as_of: int, width: int) -> list[Self]:
        end, watched = as_of // width * width, []
        for readings in (whole.between(start_of(scan, end), end) for whole in series):
            if len(readings.times):
                bins, values = binned(readings, width)
                windows = Windows.of(bins, scan, as_of)
                judged = MetricSeries.of(values, windows, metric.measure) if can_judge(windows) else None
                watched.append(cls(metric, readings, windows, judged))
        return watched

    @property
    def name(self) -> str:
        return self.readings.name(self.metric.name)
