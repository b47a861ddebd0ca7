"""Follows measurements as they arrive, and says each alarm at once."""

import json
import sys
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from perfsift.analysis import ChangePoint, Shift
from perfsift.detect.offline.shifts import size_shifts
from perfsift.detect.online.protocol import Monitor
from perfsift.detect.online.windows import LENGTH
from perfsift.errors import TooLittleDataError, printable
from perfsift.ingest.results import Reading
from perfsift.ingest.results.following import Metric, arriving_rows
from perfsift.report.words import figure, relative_change


@dataclass
class _Watch:
    metric: Metric
    monitor: Monitor
    rows: int = 0
    level: deque[tuple[int, float]] = field(default_factory=deque)  # the latest rows and values since a change

    def shifts(self, values: list[float]) -> Iterator[Shift]:
        self.level += [(row, value) for row, value in enumerate(values, self.rows) if np.isfinite(value)]
        self.rows += len(values)
        for point in self.monitor.update(np.array(values)):
            seen = [(row, value) for row, value in self.level if row <= (point.detected or 0)][-LENGTH:]
            start = sum(row < point.index for row, _ in seen)
            known = np.array([value for _, value in seen])
            [shift] = size_shifts(known, [ChangePoint(start)], self.metric.higher_is_better)
            yield Shift(point, shift.before, shift.after, shift.interval, shift.regression)
            self.level = deque(one for one in self.level if one[0] >= point.index)
        self.level = deque(islice(self.level, max(len(self.level) - LENGTH, 0), None))


def follow(new_monitor: Callable[[], Monitor], as_json: bool, reading: Reading) -> bool:
    """Reads standard input to its end, and tells whether there was a regression."""
    watches: dict[Metric, _Watch] = {}
    any_regression = False
    for arrived in arriving_rows(sys.stdin.buffer, reading) if sys.stdin else ():
        for metric, values in arrived.items():
            watch = watches.get(metric) or watches.setdefault(metric, _Watch(metric, new_monitor()))
            for shift in watch.shifts(values):
                print(_json(metric, shift) if as_json else _sentence(metric, shift), flush=True)
                any_regression |= shift.regression
    if not any(watch.level for watch in watches.values()):
        remedy = "Send a number on each line, or the rows of a CSV file."
        raise TooLittleDataError("it ended without a single value", remedy, "standard input")
    return any_regression


def _json(metric: Metric, shift: Shift) -> str:
    where = {"source": "-", "metric": metric.name, "index": shift.point.index, "detected": shift.point.detected}
    return json.dumps(where | {"before": shift.before, "after": shift.after, "regression": shift.regression})


def _sentence(metric: Metric, shift: Shift) -> str:
    levels = f"{figure(shift.before)} → {figure(shift.after)} ({relative_change(shift.before, shift.after)})"
    verdict = "got worse" if shift.regression else "changed"
    return printable(f"row {shift.point.detected}: {metric.name} {verdict} at row {shift.point.index}, {levels}")
