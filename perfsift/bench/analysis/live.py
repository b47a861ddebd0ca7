"""`analyze --follow`: watches values on standard input, and prints each alarm as it is raised."""

import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from io import BufferedIOBase
from typing import cast

import numpy as np

from perfsift.bench.analysis.records import Shift
from perfsift.bench.analysis.shifts import size_shifts
from perfsift.bench.formats import Reading
from perfsift.bench.formats.following import Metric, arriving_rows
from perfsift.bench.report.as_json import AlarmJson
from perfsift.core.errors import TooLittleDataError, printable
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint, Monitor
from perfsift.report.words import figure, relative_change

_KEPT = 256  # values of a level: more than any monitor looks back
_SURE, _SURE_OF_LATEST, _LATEST = 1.5, 3, 3  # half-widths of the interval, and values


@dataclass
class _Stream:
    metric: Metric
    monitor: Monitor
    rows: int = 0
    level: deque[tuple[int, float]] = field(default_factory=deque)  # the latest rows and values since a change

    def shifts(self, values: list[float]) -> Iterator[Shift]:
        """Take the next values, and yield a sized shift for each alarm that they raise."""
        self.level += [(row, value) for row, value in enumerate(values, self.rows) if math.isfinite(value)]
        self.rows += len(values)
        for point in self.monitor.update(np.array(values)):
            seen = [(row, value) for row, value in self.level if row <= (point.detected or 0)][-_KEPT:]
            start = sum(row < point.index for row, _ in seen)
            known = np.array([value for _, value in seen])
            [shift] = size_shifts(known, [ChangePoint(start)], higher := bool(self.metric.higher_is_better))
            moved = _has_moved(known[:start], known[start:])
            worse = moved and (shift.after < shift.before) == higher
            yield replace(shift, point=point, regression=worse, moved=moved)
            while self.level[0][0] < point.index:
                self.level.popleft()
        while len(self.level) > _KEPT:
            self.level.popleft()


def follow(new_monitor: Callable[[], Monitor], as_json: bool, reading: Reading) -> bool:
    """Read standard input to its end, and return whether there was a regression."""
    streams: dict[Metric, _Stream] = {}
    any_regression = False
    for arrived in arriving_rows(cast(BufferedIOBase, sys.stdin.buffer), reading) if sys.stdin else ():
        streams |= {metric: _Stream(metric, new_monitor()) for metric in arrived if metric not in streams}
        alarms = [(metric, shift) for metric, values in arrived.items() for shift in streams[metric].shifts(values)]
        for metric, shift in sorted(alarms, key=lambda alarm: alarm[1].point.detected or 0):
            print(_json(metric, shift) if as_json else _sentence(metric, shift), flush=True)
            any_regression |= shift.regression
    if not any(stream.level for stream in streams.values()):
        remedy = "Send a number on each line, or the rows of a CSV file."
        raise TooLittleDataError("it ended without a single value", remedy, "standard input")
    return any_regression


def _has_moved(old: Floats, new: Floats) -> bool:
    """Return whether the mean changed, and not only the spread or the shape.

    The alarm selected these values for being unusual, so a plain interval would take one in five rises of spread for a
    step. The latest values are also tested alone, since a start that is placed too early blurs even a huge step.
    """
    for values, least in ((new, _SURE), (new[-_LATEST:], _SURE_OF_LATEST)):
        [shift] = size_shifts(np.concatenate([old, values]), [ChangePoint(len(old))], False)
        if abs(shift.after - shift.before) > least * (shift.interval[1] - shift.interval[0]) / 2:
            return True
    return False


def _json(metric: Metric, shift: Shift) -> str:
    alarm = AlarmJson.of(shift, source="-", metric=metric.name, index=shift.point.index, detected=shift.point.detected)
    return alarm.as_text(indent=None)


def _sentence(metric: Metric, shift: Shift) -> str:
    levels = f"{figure(shift.before)} → {figure(shift.after)} ({relative_change(shift.before, shift.after)})"
    gain = "lower" if metric.higher_is_better is None else "better"
    verdict = "got worse" if shift.regression else f"got {gain}" if shift.moved else "changed"
    return printable(f"row {shift.point.detected}: {metric.name} {verdict} at row {shift.point.index}, {levels}")
