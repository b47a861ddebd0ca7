"""The default detector."""

from dataclasses import dataclass

import numpy as np

from perfsift.analysis import ChangePoint
from perfsift.model import Floats


@dataclass(frozen=True)
class Default:
    """Optimal partitioning by least squares, with a penalty scaled by the noise between neighbours."""

    def detect(self, values: Floats) -> list[ChangePoint]:
        size = len(values)
        if size < 6 or not np.ptp(values):
            return []
        penalty = 3 * np.log(size) * np.mean(np.diff(values) ** 2) / 2
        sums = np.append(0, np.cumsum(values - np.median(values)))
        best, previous = np.zeros(size + 1), np.zeros(size + 1, int)
        for end in range(3, size + 1):
            totals = best[: end - 2] + (sums[end] - sums[: end - 2]) ** 2 / (end - np.arange(end - 2))
            totals[1:3] = -np.inf
            previous[end], best[end] = totals.argmax(), totals.max() - penalty
        cuts = [size]
        while previous[cuts[-1]]:
            cuts.append(int(previous[cuts[-1]]))
        return [ChangePoint(cut) for cut in cuts[:0:-1]]
