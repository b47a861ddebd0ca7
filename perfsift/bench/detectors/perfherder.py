"""Perfherder's t-test between a back and a fore window, and the windows that `hybrids` shares with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats, Ints
from perfsift.detect.interface import ChangePoint

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Windowed:
    """Compares the windows before and after each run.

    Windows are counted in values, and hold whole runs. With `replicates`, each trial of a run is a value.
    """

    min_back: int = 12
    max_back: int = 24
    fore: int = 12
    min_change: float = 0.02
    replicates: bool = False

    def __post_init__(self) -> None:
        require(2 <= self.min_back <= self.max_back, "min_back must be from 2 to max_back")
        require(self.fore >= 2, "fore must be at least 2")

    @property
    def least_points(self) -> int:
        return 2 if self.replicates else self.min_back + self.fore

    def detect(self, values: Floats) -> list[ChangePoint]:
        return self._detect(values, np.arange(len(values) + 1))

    def detect_in_replicates(self, values: Floats, replicates: Sequence[Floats]) -> list[ChangePoint]:
        if not self.replicates:
            return self.detect(values)
        return self._detect(np.concatenate(replicates), np.cumsum([0, *map(len, replicates)]))

    def _detect(self, trials: Floats, offsets: Ints) -> list[ChangePoint]:
        if len(trials) < self.min_back + self.fore or trials.min() == trials.max():
            return []
        trials = trials / np.abs(trials).max()
        # For each run, the first run of its back window and the run after its fore window.
        firsts = np.maximum(np.searchsorted(offsets, offsets[:-1] - self.max_back, "right") - 1, 0)
        lasts = np.minimum(np.searchsorted(offsets, offsets[:-1] + self.fore), len(offsets) - 1)
        firsts, strengths, p_values = self._test(trials, offsets, firsts, lasts)
        around, found = np.pad(strengths, 1), []
        for run in np.flatnonzero((strengths > 0) & (strengths >= around[:-2]) & (strengths > around[2:])).tolist():
            back, fore = trials[offsets[firsts[run]] : offsets[run]], trials[offsets[run] : offsets[lasts[run]]]
            full = len(back) >= self.min_back and len(fore) >= self.fore
            if full and abs(fore.mean() - back.mean()) >= self.min_change * abs(back.mean()):
                found.append(ChangePoint(run, p_value=None if p_values is None else float(p_values[run])))
        return found

    def _test(self, trials: Floats, offsets: Ints, firsts: Ints, lasts: Ints) -> tuple[Ints, Floats, Floats | None]:
        """Return for each run the start of its back window, its statistic (0 if not significant) and its p-value."""
        raise NotImplementedError


@dataclass(frozen=True)
class Perfherder(Windowed):
    """A t-test whose means weigh nearer runs more. The back window shrinks after each high t, and then regrows."""

    threshold: float = 7.0

    GRID: ClassVar[Grid] = {"threshold": (3, 5, 7, 10), "fore": (6, 12), "min_change": (0, 0.01, 0.02, 0.05)}

    def _test(self, trials: Floats, offsets: Ints, firsts: Ints, lasts: Ints) -> tuple[Ints, Floats, None]:
        centred, runs = trials - np.median(trials), np.arange(len(firsts))
        totals, squares = (np.add.reduceat(centred**power, offsets[:-1]) for power in (1, 2))
        counts = np.diff(offsets)
        terms = np.array([counts, totals, squares, counts * runs, totals * runs])
        sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0))).T.tolist()

        def side(start: int, end: int, weightless: int) -> tuple[float, float]:
            """Return the mean under linear weights that reach 0 at the run `weightless`, and its variance."""
            count, total, square, positions, moment = (b - a for a, b in zip(sums[start], sums[end], strict=True))
            mean = (moment - weightless * total) / (positions - weightless * count)
            return mean, max(square - 2 * mean * total + count * mean**2, 0) / (count - 1) / count if count > 1 else 0

        begins, scores, quiet = firsts.tolist(), np.zeros(len(runs)), 0
        for run, last in enumerate(lasts.tolist()[1:], 1):
            first = begins[run] = max(begins[run], run - max(quiet, self.min_back))
            (old, old_error), (new, new_error) = side(first, run, first - 1), side(run, last, last)
            error = math.sqrt(old_error + new_error)
            score = 0 if abs(new - old) < _ROUNDING else abs(new - old) / max(error, _ROUNDING**2)
            scores[run], quiet = (score, 0) if score > self.threshold else (0, quiet + 1)
        return np.array(begins), scores, None
