"""A service metric as a series of counts, so that the stages that judge subroutines can judge it too.

Here a metric's levels rise when it gets worse: those of one for which higher is better are negated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import stdtr
from scipy.stats import median_abs_deviation

from perfsift.config import Scan
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.findings import Candidate, Onset, Regression, Trace, Verdict
from perfsift.core.model import Bins, Floats
from perfsift.core.readings import Readings
from perfsift.core.units import DAY, WEEK
from perfsift.detect.recovery import Progress, find_fade, find_fall, find_remainder
from perfsift.detect.series.examine import Examination, examine
from perfsift.detect.series.prefilter import prefilter_series
from perfsift.detect.series.seasonality import decompose, without_season
from perfsift.detect.series.sensitivity import smallest_rise_of
from perfsift.detect.series.shape import QUICK_BINS, Rise
from perfsift.detect.series.windows import Series, Windows

_SWING = 0.02  # the counts stay this near to 1, so that their noise and their season do not depend on their level
_LEAST_NOISE = 0.003  # of the range: a metric that never moves still has a resolution
_MOSTLY = 0.9
_NEAR_ZERO = 0.01  # of the usual level: added before the logarithm, so that an outage has one
_SPIKE_BINS, _SPIKE_DEVIATIONS = 5, 4
_LEAST_NOISE_BINS = 24


def binned(readings: Readings, width: int) -> tuple[Bins, Floats]:
    """The bins that have points, and the mean of each."""
    starts, index, points = np.unique(readings.times // width * width, return_inverse=True, return_counts=True)
    return Bins(starts, points.astype(float), width), np.bincount(index, readings.values / points[index])


def can_judge(windows: Windows) -> bool:
    return MIN_HISTORY_BINS <= windows.analysis < windows.extended


@dataclass(frozen=True)
class _Scale:
    """From a metric's levels to those of its counts. A positive metric changes by factors, so it gets a logarithm."""

    sign: int
    shift: float | None  # None without the logarithm
    middle: float = 0
    range: float = 1

    def evened(self, levels: Any) -> Any:
        return levels if self.shift is None else self.sign * np.log(np.maximum(self.sign * levels, 0) + self.shift)

    def near_one(self, evened: Any) -> Any:
        return 1 + _SWING * (evened - self.middle) / self.range

    def outward(self, levels: Any) -> Any:
        levels = (levels - 1) / _SWING * self.range + self.middle
        if self.shift is None:
            return np.where(np.abs(levels) < 1e-9 * self.range, 0, levels)
        return self.sign * np.maximum(np.exp(np.minimum(self.sign * levels, 700)) - self.shift, 0)


@dataclass(frozen=True, eq=False)
class Gauge:
    series: Series
    scale: _Scale

    @classmethod
    def of(cls, values: Floats, windows: Windows, higher_is_better: bool) -> Self:
        sign, history = -1 if higher_is_better else 1, values[: windows.analysis]
        is_positive = values.min() >= 0 and np.mean(history > 0) >= _MOSTLY
        scale = _Scale(sign, _NEAR_ZERO * float(np.median(history)) if is_positive else None)
        levels = _without_spikes(scale.evened(sign * values))
        scale = replace(scale, middle=float(np.median(levels)), range=float(np.ptp(levels)) or _LEAST_NOISE)
        levels = scale.near_one(levels)
        # Counts have at least Poisson's noise. With this exposure, that is the noise from one recent bin to the next.
        steps = np.sort(np.diff(levels[-max(windows.recent, _LEAST_NOISE_BINS) :]) ** 2)[:-1]
        exposure = 1 / max(steps.mean() / 2, (_LEAST_NOISE * _SWING) ** 2)
        return cls(Series(levels * exposure, np.full(len(levels), exposure), windows), scale)

    def candidate(self, name: str, scan: Scan) -> Candidate | None:
        """Its likeliest rise in the analysis window, with the verdicts so far. The threshold is left to the caller."""
        scan = scan.model_copy(update={"threshold": 0.0, "relative_threshold": None})
        look = examine(self.series, scan)  # even if nothing stands out at a glance, since a season can hide a rise
        if not (look.standing or look.rough.stands_out(scan)[0]):
            return None
        if not look.standing and look.verdicts[0].keep:  # then it is not the season, whose part would only mislead
            look = replace(look, rough=prefilter_series(look.series))
        found = look.candidate(name, "inclusive")
        if look.rise and look.standing:
            found = _with_unseen_season(found, look, look.rise).judged(*_judge_masking(look.series, look.rise))
        before, after, upper = self.scale.outward(np.array([found.before, found.after, found.after + found.error]))
        trace = Trace(found.trace.times, tuple(self.scale.outward(np.array(found.trace.values)).tolist()))
        # What the evidence says of levels is on the scale of the counts, and would mean nothing to a reader.
        verdicts = tuple(replace(one, evidence=_without_levels(one.evidence)) for one in found.verdicts)
        rebound = found.unless_caused and replace(found.unless_caused, evidence={})
        found = replace(found, trace=trace, verdicts=verdicts, unless_caused=rebound)
        return replace(found, before=float(before), after=float(after), error=float(upper - after))

    def follow(self, regression: Regression) -> Progress:
        """The fall that ended a regression of this metric, or else what is left of it."""
        peak = regression.at_peak
        before, after = self.scale.near_one(self.scale.evened(np.array([peak.before, peak.after]))).tolist()
        counted = replace(peak, before=before, after=after)
        if fall := self._recovery(peak, counted):
            return Progress(fall)
        if peak.size <= 0 or not (remainder := find_remainder(counted, self.series)):
            return Progress()
        parts = np.array([remainder.left, *remainder.trace.values])
        left, *values = ((self.scale.outward(before + parts * counted.size) - peak.before) / peak.size).tolist()
        left = left if 0 < left < 1 and remainder.left < 1 else remainder.left
        return Progress(None, replace(remainder, left=left, trace=Trace(remainder.trace.times, tuple(values))))

    def _recovery(self, regression: Regression, counted: Regression) -> Candidate | None:
        """`counted` is the regression on the scale of the counts."""
        before, after, fall = counted.before, counted.after, find_fall(counted, self.series)
        if (start := int(fall[1].argmax()) if fall else find_fade(counted, self.series)) is None:
            return None
        latest = self._deseasoned().values[-self.series.windows.lasting :]
        if max(np.median(latest), latest.mean()) > before + (after - before) / 3:
            return None  # what fell was an incident on top of it, or its own noise, which grew with it
        bins = self.series.windows.bins
        times = bins.times[max(start - QUICK_BINS, 0) : start + 1]
        time, onset = int(times[-1]), Onset(times, np.ones(len(times)), bins.width) if fall else None
        trace = self.series.windows.trace(self.scale.outward(self._deseasoned().values))
        return Candidate(
            regression.subroutine, time, time, regression.after, regression.before, onset=onset, trace=trace
        )

    def outlook(self) -> tuple[float, float]:
        """Its recent level, without its season, and the smallest rise that would show."""
        level = self._deseasoned().level(slice(self.series.windows.analysis, None))
        usual, risen = self.scale.outward(np.array([level, level + smallest_rise_of(self.series)]))
        return float(usual), float(risen - usual)

    def _deseasoned(self) -> Series:
        season = decompose(self.series, self.series.windows.analysis)
        return without_season(self.series, season) if season else self.series


def _with_unseen_season(found: Candidate, look: Examination, rise: Rise) -> Candidate:
    """A season learnt from a few cycles takes up part of their noise, and adds as much to that of later ones."""
    if not any("autocorrelation" in verdict.evidence for verdict in look.verdicts):
        return found
    windows = look.series.windows
    span = windows.time(windows.analysis) - windows.time(0)
    cycles = max(span / (WEEK if span >= 2 * WEEK else DAY), 2)
    wider = np.sqrt((cycles + 1) / (cycles - 1))
    p_value = stdtr(look.noise.degrees_of_freedom, -look.noise.score(rise.before, rise.after) / wider)
    return replace(found, error=float(found.error * wider), p_value=float(p_value))


def _judge_masking(series: Series, rise: Rise) -> list[Verdict]:
    """The troughs of a sawtooth, such as that of memory between restarts, can be set aside as transients."""
    old, new = (series.values[mask.argmax() : len(mask) - mask[::-1].argmax()] for mask in (rise.before, rise.after))
    plain = max(np.median(new) - np.median(old), new.mean() - old.mean())
    if plain > (series.level(rise.after) - series.level(rise.before)) / 2:
        return []
    return [Verdict("went-away", False, "it keeps falling back to the old level")]


def _without_spikes(levels: Floats) -> Floats:
    """Hampel's filter. A percentile has spikes many times its level, which outweigh hours of a smaller change."""
    reach = _SPIKE_DEVIATIONS * median_abs_deviation(np.diff(levels), scale="normal") / np.sqrt(2)
    usual = median_filter(levels, _SPIKE_BINS, mode="mirror")
    return np.clip(levels, usual - reach, usual + reach) if reach else levels


def _without_levels(evidence: Any) -> dict[str, float | str]:
    return {key: value for key, value in evidence.items() if key not in ("late_level", "trend", "earlier_rise")}
