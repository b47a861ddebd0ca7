"""A series, and the historic, analysis and extended windows into which a scan cuts it (FBDetect §3, Figure 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import Trace
from perfsift.core.measure import CPU, Measure
from perfsift.core.model import Bins, Floats, Ints, Mask
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio
from perfsift.stats.noise import POISSON, NoiseModel

Rows = slice | Mask | Ints


@dataclass(frozen=True, eq=False)
class Windows:
    """The three windows of a scan, as indices into `bins`.

    The historic window, before `analysis`, gives the baseline and the noise. A regression must start in the analysis
    window. The extended window, from `extended` to the end, shows whether it lasts.
    """

    bins: Bins
    analysis: int
    extended: int
    lasting: int  # a level that holds for fewer bins than this is a transient
    releases: Sequence[int] = ()  # the times of deploys and config changes

    @classmethod
    def of(cls, bins: Bins, scan: Scan, as_of: int, releases: Sequence[int] = ()) -> Self:
        """Return the windows of `scan` that end at `as_of`."""
        end = as_of // bins.width * bins.width
        analysis = bins.at(end - scan.extended - scan.analysis)
        # A service may be profiled only now and then, so durations become bins at the pace of its history.
        pace = float(np.diff(bins.times[: analysis + 1]).mean()) if 0 < analysis < len(bins) else bins.width
        # Where the samples stop early, the extended window moves back, so that a rise still has to last.
        extended = min(
            bins.at(end - scan.extended), len(bins) - int(TUNING.series.enough_extended * scan.extended / pace)
        )
        lasting = round(max(scan.extended, min(scan.analysis, scan.history) / 8) / pace)
        return cls(bins, analysis, max(extended, analysis), max(lasting, 1) if scan.uses("went-away") else 1, releases)

    @property
    def end(self) -> int:
        return len(self.bins)

    @property
    def recent(self) -> int:
        """The number of bins in the analysis and extended windows."""
        return self.end - self.analysis

    def trace(self, values: Floats) -> Trace:
        """Return the values to chart: those of the analysis and extended windows, and as many again before them."""
        rows = slice(-2 * self.recent, None)
        return Trace(tuple(self.bins.times[rows].tolist()), tuple(values[rows].tolist()))

    def largest_share(self, part: Floats, whole: Floats) -> float:
        """Return the largest ratio of `part` to `whole` in any of the three windows.

        They are taken apart, since a long history would hide a release that has lost its symbols.
        """
        windows = np.split(np.array([part, whole]), [self.analysis, self.extended], axis=1)
        return max(float(ratio(*window.sum(axis=1, keepdims=True))[0]) for window in windows)

    def time(self, index: int) -> int:
        """Return the time at which a bin starts. An index past the end means the last bin."""
        return int(self.bins.times[min(index, self.end - 1)])


@dataclass(frozen=True, eq=False)
class Series:
    """A sum and an exposure for each bin. Their ratio is the level, which rises when things get worse.

    For a subroutine these are its samples and the traffic that it ran under. For a metric they are a reading and 1.
    """

    sums: Floats
    exposure: Floats
    windows: Windows
    measure: Measure = CPU
    model: NoiseModel = POISSON

    def __post_init__(self) -> None:
        if self.model.kind != self.measure.noise:
            raise ValueError(f"a series of {self.measure.type} needs a noise model for {self.measure.noise}")

    def level(self, rows: Rows) -> float:
        """Return the mean level of these bins, weighted by exposure; 0 if they have none."""
        exposure = self.exposure[rows].sum()
        return float(self.sums[rows].sum() / exposure) if exposure > 0 else 0.0

    def variance(self, level: float) -> float:
        """Return the variance of one unit of exposure at `level`, by the noise model alone. `Noise` adds the rest."""
        return float(self.model.variance(level, 1))

    @property
    def values(self) -> Floats:
        """The level of each bin."""
        return ratio(self.sums, self.exposure)
