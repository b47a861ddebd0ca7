"""Finds and follows regressions in a service metric, with the stages that judge subroutines.

The readings are transformed first: negated if higher is better, so that worse is always up; their logarithm taken if
they are positive; spikes clipped. What is left has normal noise. Results are given in the metric's unit, still negated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
from scipy.special import stdtr

from perfsift.config import Scan
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.causes import Onset
from perfsift.core.findings import Candidate, Trace, Verdict
from perfsift.core.measure import Measure
from perfsift.core.model import Bins, Floats
from perfsift.core.readings import Readings
from perfsift.core.units import DAY, WEEK
from perfsift.detect.recovery import Progress, find_fade, find_fall, find_remainder
from perfsift.detect.series.examine import Examination, examine
from perfsift.detect.series.prefilter import prefilter_series
from perfsift.detect.series.seasonality import deseasoned
from perfsift.detect.series.sensitivity import smallest_rise_of
from perfsift.detect.series.shape import QUICK_BINS, Rise
from perfsift.detect.series.windows import Series, Windows
from perfsift.regressions.regression import Regression
from perfsift.stats.noise import Normal

_LEAST_NOISE = 0.003  # of the range: a metric that never moves still has a resolution
_MOSTLY = 0.9
_NEAR_ZERO = 0.01  # of the usual level: added before the logarithm, so that an outage has one
_SPIKE_BINS, _SPIKE_DEVIATIONS = 5, 4
_LEAST_NOISE_BINS = 24


def binned(readings: Readings, width: int) -> tuple[Bins, Floats]:
    """Return the bins that have points, and the mean of each."""
    starts, index, points = np.unique(readings.times // width * width, return_inverse=True, return_counts=True)
    return Bins(starts, points.astype(float), width), np.bincount(index, readings.values / points[index])


def can_judge(windows: Windows) -> bool:
    """Return whether there is enough history, and a bin in the analysis window."""
    return MIN_HISTORY_BINS <= windows.analysis < windows.extended


@dataclass(frozen=True)
class _Transform:
    """Maps a metric's levels, times `sign`, to those of its series, and back.

    A positive metric changes by factors, and the logarithm gives it the same noise at every level. Centring and
    scaling keep sums of squares precise whatever the unit.
    """

    sign: int
    shift: float | None  # added before the logarithm; None for no logarithm
    middle: float = 0
    range: float = 1

    def apply(self, levels: Any) -> Any:
        if self.shift is not None:
            levels = self.sign * np.log(np.maximum(self.sign * levels, 0) + self.shift)
        return (levels - self.middle) / self.range

    def invert(self, levels: Any) -> Any:
        levels = levels * self.range + self.middle
        if self.shift is None:
            return np.where(np.abs(levels) < 1e-9 * self.range, 0, levels)
        return self.sign * np.maximum(np.exp(np.minimum(self.sign * levels, 700)) - self.shift, 0)


@dataclass(frozen=True, eq=False)
class MetricSeries:
    """A metric's transformed series, and the transform that leads back to its unit."""

    series: Series
    transform: _Transform

    @classmethod
    def of(cls, values: Floats, windows: Windows, measure: Measure, floor: float | None = None) -> Self:
        """Build it from one value for each bin. The variance is half the mean squared successive difference.

        With a `floor`, the logarithm is taken above that, however many of the values are 0.
        """
        history = values[: windows.analysis]
        is_positive = values.min() >= 0 and np.mean(history > 0) >= _MOSTLY
        transform = _Transform(measure.sign, floor or (_NEAR_ZERO * float(np.median(history)) if is_positive else None))
        levels = _without_spikes(transform.apply(measure.sign * values))
        transform = replace(transform, middle=float(np.median(levels)), range=float(np.ptp(levels)) or _LEAST_NOISE)
        levels = (levels - transform.middle) / transform.range
        # The largest difference is left out, as it may be the step that is looked for.
        squares = np.sort(np.diff(levels[-max(windows.recent, _LEAST_NOISE_BINS) :]) ** 2)[:-1]
        model = Normal(max(float(squares.mean()) / 2, _LEAST_NOISE**2))
        return cls(Series(levels, np.ones(len(levels)), windows, measure, model), transform)

    def candidate(self, name: str, scan: Scan) -> Candidate | None:
        """Return the likeliest rise in the analysis window with its verdicts, or None. No threshold is applied."""
        scan = scan.model_copy(update={"threshold": 0.0, "relative_threshold": None})
        examination = examine(self.series, scan)  # without the prefilter, since a season can hide a rise
        if not (examination.standing or examination.rough.stands_out(scan)[0]):
            return None
        if (
            not examination.standing and examination.verdicts[0].keep
        ):  # then it is not the season, whose part would only mislead
            examination = replace(examination, rough=prefilter_series(examination.series))
        found = examination.candidate(name, "inclusive")
        if examination.rise and examination.standing:
            found = _with_season_error(found, examination, examination.rise).judged(
                *_judge_masking(examination.series, examination.rise)
            )
        before, after, upper = self.transform.invert(np.array([found.before, found.after, found.after + found.error]))
        trace = Trace(found.trace.times, tuple(self.transform.invert(np.array(found.trace.values)).tolist()))
        # What the evidence says of levels is on the transformed scale, and would mean nothing to a reader.
        verdicts = tuple(replace(verdict, evidence=_without_levels(verdict.evidence)) for verdict in found.verdicts)
        rebound = found.unless_caused and replace(found.unless_caused, evidence={})
        found = replace(found, trace=trace, verdicts=verdicts, unless_caused=rebound)
        return replace(found, before=float(before), after=float(after), error=float(upper - after))

    def follow(self, regression: Regression) -> Progress:
        """Return the fall that ended an open regression of this metric, or else how much of it is left."""
        peak = regression.at_peak
        before, after = self.transform.apply(np.array([peak.before, peak.after])).tolist()
        transformed = replace(peak, before=before, after=after)
        if fall := self._recovery(peak, transformed):
            return Progress(fall)
        if peak.size <= 0 or not (remainder := find_remainder(transformed, self.series)):
            return Progress()
        parts = np.array([remainder.left, *remainder.trace.values])
        left, *values = ((self.transform.invert(before + parts * transformed.size) - peak.before) / peak.size).tolist()
        left = left if 0 < left < 1 and remainder.left < 1 else remainder.left
        return Progress(None, replace(remainder, left=left, trace=Trace(remainder.trace.times, tuple(values))))

    def _recovery(self, regression: Regression, transformed: Regression) -> Candidate | None:
        """Return the fall that ended `regression`, if any. `transformed` is the same with the levels of the series."""
        before, after, fall = transformed.before, transformed.after, find_fall(transformed, self.series)
        if (start := int(fall[1].argmax()) if fall else find_fade(transformed, self.series)) is None:
            return None
        latest = deseasoned(self.series).values[-self.series.windows.lasting :]
        if max(np.median(latest), latest.mean()) > before + (after - before) / 3:
            return None  # what fell was an incident on top of it, or its own noise, which grew with it
        bins = self.series.windows.bins
        times = bins.times[max(start - QUICK_BINS, 0) : start + 1]
        time, onset = int(times[-1]), Onset(times, np.ones(len(times)), bins.width) if fall else None
        trace = self.series.windows.trace(self.transform.invert(deseasoned(self.series).values))
        return Candidate(
            regression.subroutine, time, time, regression.after, regression.before, onset=onset, trace=trace
        )

    def outlook(self) -> tuple[float, float]:
        """Return the recent level without its season, and the smallest rise that would be reported."""
        level = deseasoned(self.series).level(slice(self.series.windows.analysis, None))
        usual, risen = self.transform.invert(np.array([level, level + smallest_rise_of(self.series)]))
        return float(usual), float(risen - usual)


def _with_season_error(found: Candidate, examination: Examination, rise: Rise) -> Candidate:
    """Return `found` with its error and p-value widened for the error of the estimated season.

    A season that is fitted to n cycles absorbs 1/n of their variance, and adds as much to that of later cycles.
    """
    if not any("autocorrelation" in verdict.evidence for verdict in examination.verdicts):
        return found
    windows = examination.series.windows
    span = windows.time(windows.analysis) - windows.time(0)
    cycles = max(span / (WEEK if span >= 2 * WEEK else DAY), 2)
    wider = np.sqrt((cycles + 1) / (cycles - 1))
    p_value = stdtr(examination.noise.degrees_of_freedom, -examination.noise.score(rise.before, rise.after) / wider)
    return replace(found, error=float(found.error * wider), p_value=float(p_value))


def _judge_masking(series: Series, rise: Rise) -> list[Verdict]:
    """Return a rejection if most of the rise vanishes once the transients are counted too, and else nothing.

    The troughs of a sawtooth, such as memory between restarts, are set aside as transients, which can fake a rise.
    """
    old, new = (series.values[mask.argmax() : len(mask) - mask[::-1].argmax()] for mask in (rise.before, rise.after))
    plain = max(np.median(new) - np.median(old), new.mean() - old.mean())
    if plain > (series.level(rise.after) - series.level(rise.before)) / 2:
        return []
    return [Verdict("went-away", False, "it keeps falling back to the old level")]


def _without_spikes(levels: Floats) -> Floats:
    """Return the levels clipped to a few standard deviations around their running median (a Hampel filter).

    A latency percentile has spikes many times its level, which would outweigh hours of a smaller change.
    """
    reach = _SPIKE_DEVIATIONS * scipy.stats.median_abs_deviation(np.diff(levels), scale="normal") / np.sqrt(2)
    usual = scipy.ndimage.median_filter(levels, _SPIKE_BINS, mode="mirror")
    return np.clip(levels, usual - reach, usual + reach) if reach else levels


def _without_levels(evidence: Any) -> dict[str, float | str]:
    return {key: value for key, value in evidence.items() if key not in ("late_level", "trend", "earlier_rise")}
