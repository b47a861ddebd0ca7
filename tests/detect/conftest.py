import numpy as np
import pytest

from perfsift.config import Service
from perfsift.core.model import Bins
from perfsift.detect.series.windows import Series, Windows

TOTAL = 100_000


class Bench:
    """Series of 1,500 bins, through the default short-term scan: analysis from 1,440, extended from 1,464."""

    def __init__(self):
        self.scan, self.creep_scan = Service().scans
        self.t = np.arange(1500)
        self.bins = Bins(1_700_006_400 + 600 * self.t, np.full(1500, float(TOTAL)), 600)
        self.windows, self.creep_windows = (
            Windows.of(self.bins, scan, int(self.bins.times[-1]) + 600) for scan in (self.scan, self.creep_scan)
        )
        self.random = np.random.default_rng(11)

    def between(self, start, end=1500):
        return 1.0 * ((self.t >= start) & (self.t < end))

    def wobble(self, spread, rows=()):
        """Autocorrelated noise around 1."""
        white = self.random.normal(0, spread * 0.8, (*rows, 1540))
        return 1 + sum(0.6**lag * white[..., 40 - lag : 1540 - lag] for lag in range(40))

    def series(self, factor, windows=None, wobble=0.02):
        """A subroutine with 1% of the CPU, times `factor`."""
        counts = self.random.poisson(0.01 * TOTAL * factor * self.wobble(wobble)).astype(float)
        return Series(counts, self.bins.totals, windows or self.windows)


@pytest.fixture
def bench():
    return Bench()
