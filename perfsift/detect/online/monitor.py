"""Runs a fusion along a stream. After an alarm it estimates where the change began, and restarts there (§3.5)."""

import numpy as np
from scipy.special import xlogy

from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint
from perfsift.detect.online.features import MIN_POINTS
from perfsift.detect.online.fusion import MEMORY, Fusion
from perfsift.detect.online.windows import LENGTH, Windows

_BLOCK = 64  # points judged at once; those after an alarm are judged again
_PAUSE = 5  # points after an alarm that raise none: the thesis's least distance
_LEAST_BEFORE, _OLDEST_START = 4, 64
_COST_OF_AGE = 0.04  # in log likelihood for each point: an old change would have raised its alarm before
_LARGEST = 1e150  # differences and their squares must stay finite


class FusedMonitor:
    """A `Monitor`. It keeps the last `LENGTH` points of the present level."""

    def __init__(self, fusion: Fusion) -> None:
        self._fusion = fusion
        self._given = 0
        self._last_alarm = -1
        self._values: Floats = np.zeros(0)
        self._indices = np.zeros(0, np.int64)
        self._outputs: list[Floats] = []
        self._waiting = MIN_POINTS - 1

    def update(self, values: Floats) -> list[ChangePoint]:
        indices = self._given + np.flatnonzero(np.isfinite(values))
        finite = np.clip(values[indices - self._given].astype(float), -_LARGEST, _LARGEST)
        self._given += len(values)
        alarms, done = [], 0
        while done < len(finite):
            taken, alarm = self._advance(finite[done : done + _BLOCK], indices[done : done + _BLOCK])
            done += taken
            alarms += [alarm] if alarm else []
        return alarms

    def _advance(self, new_values: Floats, new_indices: Floats) -> tuple[int, ChangePoint | None]:
        """Consume points up to the first alarm. Return how many were consumed, and the alarm if there is one."""
        known = len(self._values)
        values, indices = np.append(self._values, new_values), np.append(self._indices, new_indices)
        ends = np.arange(known + self._waiting, len(values))
        self._waiting = max(self._waiting - len(new_values), 0)
        if len(ends):
            outputs = np.vstack([*self._outputs, self._fusion.outputs(Windows.of(values, 0 * ends, ends))])
            self._outputs = [outputs[-MEMORY:]]
            if len(raised := ends[self._fusion.alarms(outputs)[-len(ends) :]]):
                end = int(raised[0]) + 1
                start = end - points_since_change(values[:end][-LENGTH:])
                self._values, self._indices, self._outputs = values[start:end], indices[start:end], []
                self._waiting = max(MIN_POINTS - 1 - (end - start), _PAUSE)
                return end - known, self._alarm(int(indices[start]), int(indices[end - 1]))
        self._values, self._indices = values[-LENGTH:], indices[-LENGTH:]
        return len(new_values), None

    def _alarm(self, start: int, now: int) -> ChangePoint | None:
        if start < self._last_alarm - _PAUSE // 2:  # the last change again: its reset kept points of the old level
            return None
        self._last_alarm = now
        return ChangePoint(start, detected=now)


def points_since_change(values: Floats) -> int:
    """Return the length of the new level, by maximum nonparametric likelihood (Zou et al., 2014)."""
    count = len(values)
    below = np.cumsum(values[::-1, None] <= np.sort(values), axis=0)
    lengths = np.arange(1, min(_OLDEST_START, count - _LEAST_BEFORE) + 1)[:, None]
    newer = below[: len(lengths)]
    likelihood = _binomial(newer, lengths) + _binomial(below[-1] - newer, count - lengths)
    weights = 1 / np.sqrt(below[-1] * (count + 1 - below[-1]))
    return int(np.argmax(2 * likelihood @ weights / weights.sum() - _COST_OF_AGE * lengths[:, 0])) + 1


def _binomial(hits: Floats, trials: Floats) -> Floats:
    return np.asarray(xlogy(hits, hits / trials) + xlogy(trials - hits, 1 - hits / trials))
