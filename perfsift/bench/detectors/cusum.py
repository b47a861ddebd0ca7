"""FBDetect's CUSUM as a detector of benchmark series. It finds one change at most."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from perfsift.bench.detectors.scaling import standardised
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint
from perfsift.stats.arrays import running
from perfsift.stats.steps import likelihood_ratio_test, locate_rise


@dataclass(frozen=True)
class Cusum:
    """The fleet scans' CUSUM with its likelihood-ratio test (FBDetect §5.2.1), for a rise or a fall."""

    max_pvalue: float = 0.01

    GRID: ClassVar[Grid] = {"max_pvalue": (1e-2, 1e-3, 1e-4, 1e-6)}

    def __post_init__(self) -> None:
        require(0 < self.max_pvalue <= 1, "max_pvalue must be above 0 and at most 1")

    def detect(self, values: Floats) -> list[ChangePoint]:
        scores = standardised(values)
        if not scores.any():
            return []
        both = np.array([scores, -scores])
        changes = locate_rise(running(both), running(np.ones_like(both)), 1, len(values) - 1)
        p_values = likelihood_ratio_test(both, changes)[2]
        best = p_values.argmin()
        return [ChangePoint(int(changes[best]), p_value=float(p_values[best]))] * int(p_values[best] < self.max_pvalue)
