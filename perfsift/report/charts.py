"""A series as a chart draws it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from perfsift.core.model import Bins, Floats, Ints
from perfsift.core.units import END_OF_TIME
from perfsift.regressions.regression import Regression

SELF = "Self, without any call"  # a report's "own code" has the libraries that it calls, too

_Z = 1.96
_DEVIATIONS_PER_MAD = 1.4826
_GAP = 1.5  # in bins
_SPIKE = 4  # deviations
_LEAST_LEVEL_BINS = 6
_STEEPEST = 2  # a share rises by less than its part does, unless the series is too noisy to tell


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
        """Return it with those of the markers that lie in its range."""
        inside = [marker for marker in markers if len(self.x) and self.x[0] <= marker.x <= self.x[-1]]
        return replace(self, markers=(*self.markers, *inside))

    def with_gaps(self, width: int) -> Self:
        """Return it with NaN at missing bins, so that no line is drawn across them."""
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
    markers += [Marker(time, "better", "Came down") for time in regression.life.eased[:1]]
    return markers + (
        [] if regression.life.recovered is None else [Marker(regression.life.recovered, "better", "Recovered")]
    )


def share_chart(bins: Bins, inclusive: Floats, own: Floats) -> Chart:
    """Return a chart of a subroutine's share of the samples, with Wilson's 95% interval as its band."""
    middle = inclusive + _Z**2 / 2
    margin = _Z * np.sqrt(inclusive * np.maximum(1 - inclusive / bins.totals, 0) + _Z**2 / 4)
    band = Band("Sampling error (95%)", *((middle + side * margin) / (bins.totals + _Z**2) for side in (-1, 1)))
    lines = [Line("With what it calls", inclusive / bins.totals), Line(SELF, own / bins.totals, "second")]
    if (own == inclusive).all():
        lines = [Line(SELF, own / bins.totals)]
    return Chart("Share of the CPU", bins.times, lines, band, is_share=True).with_gaps(bins.width)


def rate_chart(bins: Bins) -> Chart:
    line = Line("Samples a second", bins.totals / bins.width)
    return Chart(line.name, bins.times, [line]).with_gaps(bins.width)


def levels(values: Floats, starts: Sequence[int]) -> tuple[Line, Band]:
    """Return the median of each segment between `starts`, and a band of 1.96 robust deviations around it."""
    level, spread = np.full((2, len(values)), np.nan)
    for start, end in zip([0, *starts], [*starts, len(values)], strict=True):
        if len(known := values[start:end][np.isfinite(values[start:end])]):
            level[start:end], spread[start:end] = np.median(known), _deviation(known)
    floor = 0 if not (values < 0).any() else -np.inf
    band = Band("Usual range", np.maximum(level - _Z * spread, floor), level + _Z * spread)
    return Line("Level", level, "level"), band


def trace_chart(regression: Regression, name: str, title: str) -> Chart:
    """Return a chart of the series that the scan kept, with the report's figures as its levels.

    Benchmarks' runs are evenly spaced, since many may share a time.
    """
    times, values = np.array(regression.trace.times, np.int64), np.array(regression.trace.values, float)
    start, end = (_first_from(times, time) for time in (regression.started, regression.life.recovered or END_OF_TIME))
    settled = min(_first_from(times, regression.settled), end) if regression.is_gradual else start
    risen = np.interp(np.arange(len(times)), [start - 1, max(settled, start)], [0, 1])  # from 0 to 1
    peak, eased = (
        regression.at_peak,
        [min(max(_first_from(times, time), settled), end) for time in regression.life.eased],
    )
    top = min([*eased, end])
    if regression.measure.is_share and 0 < start < top:
        values = _as_reported(peak, values, risen, start, settled, top)
    level, band = levels(values, [start, settled, *eased, end])
    above, below = band.high - level.values, level.values - band.low
    if 0 < start < settled:  # a ramp's spread is that of the level before it, and not its own rise
        above[start:settled], below[start:settled] = above[0], below[0]
    level.values[:top] = peak.before + peak.size * risen[:top]
    if eased and regression.life.recovered is None:
        level.values[eased[-1] :] = regression.after
    low, high = level.values - below, level.values + above
    band = Band(band.name, *((low.clip(0, 1), high.clip(0, 1)) if regression.measure.is_share else (low, high)))
    chart = Chart(
        title, times, [Line(name, values), level], band, (), regression.measure.unit, regression.measure.is_share
    )
    if regression.measure.kind != "benchmark":
        return chart.with_gaps(int(np.median(np.diff(times)))) if len(times) > 1 else chart
    names = [str(np.datetime64(int(time), "s")).replace("T", " ")[:16] for time in times]
    return replace(chart, x=np.arange(len(times)), names=names).marked([Marker(start, "worse", "Began")])


def _as_reported(regression: Regression, part: Floats, risen: Floats, start: int, settled: int, end: int) -> Floats:
    """Return the subroutine's share, from the traffic-adjusted series of the part that grew.

    As in the report, the rest of the subroutine is held at its level, cost that only moved there is on both sides,
    and the whole grows with the part. That is a linear map, which the two levels fix.
    """
    late = max(min(settled, end - _LEAST_LEVEL_BINS), start)
    early = max(start - 3 * max(end - late, _LEAST_LEVEL_BINS), 0)
    moved = regression.moved_share * (1 - risen)
    # The levels of a nightly job are of the bins in which it runs, and the zeros between hide most of its rise.
    for values in (part + moved, np.where(part > 0, part + moved, np.nan)):
        old, new = _trimmed_mean(values[early:start]), _trimmed_mean(values[late:end])
        if 0 < regression.size < _STEEPEST * (rise := (new - old) / float(risen[late:end].mean())):
            return np.clip(regression.before + regression.size / rise * (values - old), 0, 1)
    shifted: Floats = regression.before + part + moved - _trimmed_mean((part + moved)[early:start])
    return shifted.clip(0, 1)


def _trimmed_mean(values: Floats) -> float:
    """Return the mean without outliers, or 0 without values. The median of small counts would be too low."""
    if not len(values := values[np.isfinite(values)]):
        return 0
    return float(values[np.abs(values - np.median(values)) <= _SPIKE * _deviation(values)].mean())


def _deviation(values: Floats) -> float:
    """Return the scaled median absolute deviation, or the standard deviation where ties make that zero."""
    return float(_DEVIATIONS_PER_MAD * np.median(np.abs(values - np.median(values))) or values.std())


def _first_from(times: Ints, time: int) -> int:
    return int(np.argmax(np.append(times >= time, True)))
