"""The default detector. Its cost is about linear in the points; docs/detectors.md gives the idea of each step."""

from dataclasses import dataclass

import numpy as np

from perfsift.bench.detectors.default.bends import find_bends
from perfsift.bench.detectors.default.outliers import calm, on_even_scale
from perfsift.bench.detectors.default.placing import place
from perfsift.bench.detectors.default.salience import excursions, undwarfed
from perfsift.bench.detectors.default.steps import find_steps
from perfsift.bench.detectors.default.sums import Sums
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Default:
    """Steps that stand out from the series' own noise, and the points at which a drift begins."""

    @property
    def least_points(self) -> int:
        return 6

    def detect(self, values: Floats) -> list[ChangePoint]:
        if len(values) < self.least_points:
            return []
        low, high = float(values.min()), float(values.max())
        if low == high:
            return []
        scaled, logarithmic = on_even_scale(np.asarray(values, float), low, high)
        calmed = calm(scaled)
        sums = Sums(calmed)
        edges = find_steps(sums)
        steps = place(scaled, sums, edges, undwarfed(sums, edges, logarithmic))
        # A steady drift is a straight line only on the scale that it was measured on.
        plain = Sums(calm(values / high)) if logarithmic else sums
        bends = find_bends(plain, edges)
        changes = sorted({*steps, *bends})
        brief = excursions(scaled, sums, calmed.spread, changes)
        return [ChangePoint(index, gradual=bends.get(index, False)) for index in sorted({*changes, *brief})]
