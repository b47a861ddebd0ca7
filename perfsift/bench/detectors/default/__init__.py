"""The default detector: a Hampel filter, a multiscale MOSUM scan, and backward elimination under AR(1) noise.

Its cost is about linear in the points. docs/detectors.md explains each step.
"""

from dataclasses import dataclass

import numpy as np

from perfsift.bench.detectors.default.bends import find_bends
from perfsift.bench.detectors.default.location import locate_steps
from perfsift.bench.detectors.default.outliers import hampel_filter, variance_stabilised
from perfsift.bench.detectors.default.salience import excursions, salient_steps
from perfsift.bench.detectors.default.steps import find_steps
from perfsift.bench.detectors.default.sums import PrefixSums
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Default:
    """Finds steps that stand out from the series' own noise, and the points at which a drift begins."""

    @property
    def least_points(self) -> int:
        return 6

    def detect(self, values: Floats) -> list[ChangePoint]:
        if len(values) < self.least_points:
            return []
        low, high = float(values.min()), float(values.max())
        if low == high:
            return []
        scaled, logarithmic = variance_stabilised(np.asarray(values, float), low, high)
        filtered = hampel_filter(scaled)
        sums = PrefixSums(filtered)
        edges = find_steps(sums)
        steps = locate_steps(scaled, sums, edges, salient_steps(sums, edges, logarithmic))
        # A steady drift is a straight line only on the scale that it was measured on.
        plain = PrefixSums(hampel_filter(values / high)) if logarithmic else sums
        bends = find_bends(plain, edges)
        changes = sorted({*steps, *bends})
        brief = excursions(scaled, sums, filtered.spread, changes)
        return [ChangePoint(index, gradual=bends.get(index, False)) for index in sorted({*changes, *brief})]
