"""A series as a chart draws it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from perfsift.findings import Regression
from perfsift.model import Bins, Floats, Ints

_Z = 1.96
_DEVIATIONS_PER_MAD = 1.4826
_GAP = 1.5  # in bins


@dataclass(frozen=True)
class Marker:
    x: float
    kind: Literal["worse", "better", "changed", "cause", "deploy", "config"]
    label: str


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    values: Floats  # NaN where there is none
    style: Literal["main", "second", "level", "points"] = "main"


@dataclass(frozen=True, eq=False)
class Band:
    name: str
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Chart:
    """`x` holds times or, where there are `names`, positions among them."""

    title: str
    x: Ints
    lines: Sequence[Line]
    band: Band | None = None
    markers: Sequence[Marker] = ()
    unit: str = ""
    is_share: bool = False
    names: Sequence[str] = ()

    def marked(self, markers: Iterable[Marker]) -> Self:
        """With those of the markers that lie on it."""
        inside = [one for one in markers if len(self.x) and self.x[0] <= one.x <= self.x[-1]]
        return replace(self, markers=(*self.markers, *inside))

    def with_gaps(self, width: int) -> Self:
        """A bin without samples is missing, so no line is drawn across it."""
        gaps = np.flatnonzero(np.diff(self.x) > _GAP * width) + 1

        def broken(values: Floats) -> Floats:
            return np.insert(values.astype(float), gaps, np.nan)

        return replace(
            self,
            x=np.insert(self.x, gaps, self.x[gaps - 1] + width),
            lines=[replace(line, values=broken(line.values)) for line in self.lines],
            band=self.band and Band(self.band.name, broken(self.band.low), broken(self.band.high)),
        )


def markers_of(regression: Regression) -> list[Marker]:
    markers = [Marker(regression.started, "worse", "Began")]
    return markers + ([] if regression.recovered is None else [Marker(regression.recovered, "better", "Recovered")])


def share_chart(bins: Bins, inclusive: Floats, own: Floats) -> Chart:
    """A subroutine's share of the samples, with the interval that so many samples allow (Wilson's)."""
    middle = inclusive + _Z**2 / 2
    margin = _Z * np.sqrt(inclusive * np.maximum(1 - inclusive / bins.totals, 0) + _Z**2 / 4)
    band = Band("Sampling error (95%)", *((middle + side * margin) / (bins.totals + _Z**2) for side in (-1, 1)))
    lines = [Line("With what it calls", inclusive / bins.totals), Line("Self", own / bins.totals, "second")]
    if (own == inclusive).all():
        lines = [Line("Self", own / bins.totals)]
    return Chart("Share of the CPU", bins.times, lines, band, is_share=True).with_gaps(bins.width)


def rate_chart(bins: Bins) -> Chart:
    line = Line("Samples a second", bins.totals / bins.width)
    return Chart(line.name, bins.times, [line]).with_gaps(bins.width)


def levels(values: Floats, starts: Sequence[int]) -> tuple[Line, Band]:
    """The level of each stretch from one start to the next, and the range that holds its usual values."""
    level, spread = np.full((2, len(values)), np.nan)
    for start, end in zip([0, *starts], [*starts, len(values)], strict=True):
        if len(known := values[start:end][np.isfinite(values[start:end])]):
            level[start:end] = np.median(known)
            # With few samples in a bin most values are equal, and their median deviation is nothing.
            spread[start:end] = _DEVIATIONS_PER_MAD * np.median(np.abs(known - level[start])) or known.std()
    floor = 0 if not (values < 0).any() else -np.inf
    band = Band("Usual range", np.maximum(level - _Z * spread, floor), level + _Z * spread)
    return Line("Level", level, "level"), band


def trace_chart(regression: Regression, name: str, title: str) -> Chart:
    """The series that the scan judged. Benchmarks' runs are evenly spaced, since many may share a time."""
    times, values = np.array(regression.trace.times, np.int64), np.array(regression.trace.values, float)
    edges = [regression.started, regression.settled] if regression.is_gradual else [regression.started]
    starts = [_first_from(times, time) for time in edges]
    level, band = levels(values, starts)
    if regression.is_gradual and 0 < starts[0] < starts[1] < len(values):
        for curve in (level.values, band.low, band.high):
            curve[starts[0] : starts[1]] = np.linspace(curve[starts[0] - 1], curve[starts[1]], starts[1] - starts[0])
    chart = Chart(title, times, [Line(name, values), level], band, (), regression.unit, regression.is_share)
    if regression.kind != "benchmark":
        return chart.with_gaps(int(np.median(np.diff(times)))) if len(times) > 1 else chart
    names = [str(np.datetime64(int(time), "s")).replace("T", " ")[:16] for time in times]
    return replace(chart, x=np.arange(len(times)), names=names).marked([Marker(starts[0], "worse", "Began")])


def _first_from(times: Ints, time: int) -> int:
    return int(np.argmax(np.append(times >= time, True)))
