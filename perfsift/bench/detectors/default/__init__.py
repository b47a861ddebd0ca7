"""The default detector: kernel change point detection for steps, and straight lines where the series slopes.

Its cost is about linear in the points. docs/detectors.md explains it, and benchmarks/detector_cross_validation.py
chooses its settings.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from perfsift.bench.detectors.default.bends import with_bends
from perfsift.bench.detectors.default.embedding import Embedding
from perfsift.bench.detectors.default.noise import variance_stabilised
from perfsift.bench.detectors.default.steps import StepSearch
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats, Ints
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Default:
    """Finds steps that stand out from the series' own noise, and the points at which a drift begins."""

    bandwidth: float = 2.0  # of the narrowest kernel, in spreads of the noise
    penalty: float = 11.0  # in chi-squared units
    min_gain: float = 0.0024  # of a step, for each run of a long history
    min_bend: float = 0.005  # the share of a sloping stretch's variance that a bend must explain

    GRID: ClassVar[Grid] = {
        "bandwidth": (2, 3),
        "penalty": (11, 14),
        "min_gain": (0.0016, 0.0024),
        "min_bend": (0.005, 0.02),
    }

    def __post_init__(self) -> None:
        require(0.1 <= self.bandwidth <= 1000, "bandwidth must be from 0.1 to 1000")
        require(self.penalty > 0, "penalty must be above 0")
        require(self.min_gain >= 0, "min_gain must be at least 0")
        require(self.min_bend > 0, "min_bend must be above 0")

    @property
    def least_points(self) -> int:
        return 6

    def detect(self, values: Floats) -> list[ChangePoint]:
        values = np.asarray(values, float)
        if len(values) < self.least_points or values.min() == values.max():
            return []
        scaled, is_logarithmic = variance_stabilised(values)
        embedding = Embedding(scaled, self.bandwidth)
        edges = StepSearch(scaled, is_logarithmic, embedding, self.penalty, self.min_gain).edges()
        if not _is_staircase(scaled, edges) and not embedding.is_smooth(edges).any():
            return [ChangePoint(index) for index in edges[1:-1].tolist()]
        # A drift is a straight line only on the scale that it was measured on. A bend fits twice as much as a step.
        return with_bends(values / np.abs(values).max(), edges, 2 * self.penalty, self.min_bend)


def _is_staircase(values: Floats, edges: Ints) -> bool:
    """Return whether there are several steps, and all go the same way."""
    if len(edges) <= 3:
        return False
    rises = np.diff(np.add.reduceat(values, edges[:-1]) / np.diff(edges)) > 0
    return bool(rises.all() or not rises.any())
