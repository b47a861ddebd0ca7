"""Finds the rises in series of counts: a quick look at a whole block, then a close one at the few that stand out."""

from dataclasses import dataclass, replace

import numpy as np

from perfsift.config import Scan
from perfsift.detect.cusum import locate_rise
from perfsift.detect.noise import Noise, block_length, dispersion, rise_score
from perfsift.detect.persistence import judge_echo, judge_persistence, rebound
from perfsift.detect.seasonality import PERIODS, decompose, without_season
from perfsift.detect.series import Series, Windows, ratio, running
from perfsift.detect.shape import Rise, fit_rise
from perfsift.findings import Candidate, Part, Verdict
from perfsift.model import Floats, Ints, Mask
from perfsift.units import format_time

# The quick look is lenient, because a rise that a commit accounts for needs less evidence in the end.
LEAST_SCORE = 3.3
SLACK = 0.6  # of the threshold: a transient or a slow roll-out makes the first estimate too small
_BASELINES = (1, 6)  # in lengths of the recent windows: the long one is precise, the short one forgets old levels
_MISFIT = 0.15  # real rises are not clean steps, however many samples show them


@dataclass(frozen=True, eq=False)
class Glance:
    """For each series of a block, its likeliest rise in the analysis window."""

    start: Ints
    before: Floats
    after: Floats
    score: Floats
    error: Floats  # the standard error of a rise at the middle of the analysis window

    def least_change(self, scan: Scan) -> Floats:
        least: Floats = np.maximum(scan.least_change, (scan.relative_threshold or 0) * self.before)
        return least

    def stands_out(self, scan: Scan) -> Mask:
        return (self.score >= LEAST_SCORE) & (self.after - self.before >= SLACK * self.least_change(scan))

    def candidate(self, row: int, windows: Windows, subroutine: str) -> Candidate:
        started = windows.time(int(self.start[row]))
        return Candidate(subroutine, started, started, float(self.before[row]), float(self.after[row]))


def glance(counts: Floats, exposure: Floats, windows: Windows) -> Glance:
    """CUSUM with EM, and the likelihood-ratio test for counts with each series' own dispersion."""
    sums, weights, rows = running(counts), running(exposure), np.arange(len(counts))
    history = slice(0, windows.analysis + 1)
    length = block_length(windows.analysis, max(1, windows.recent // 4))
    scale = np.sqrt(dispersion(sums[:, history], weights[:, history], length))
    looks = []
    for lengths in _BASELINES:
        first = max(0, windows.analysis - lengths * windows.recent)
        bounds = windows.analysis - first, windows.extended - 1 - first
        start = first + locate_rise(sums[:, first:], weights[:, first:], *bounds)
        old = sums[rows, start] - sums[:, first], weights[rows, start] - weights[:, first]
        new = sums[:, -1] - sums[rows, start], weights[:, -1] - weights[rows, start]
        looks.append((start, ratio(*old), ratio(*new), rise_score(*old, *new) / scale))
    options = np.array(looks)
    start, before, after, score = options[options[:, 3].argmax(axis=0), :, rows].T
    middle = (windows.analysis + windows.extended) // 2
    level = ratio(sums[:, -1] + 1, weights[:, -1])
    error = scale * np.sqrt(ratio(level, weights[:, -1] - weights[:, middle]) + ratio(level, weights[:, middle]))
    return Glance(start.astype(int), before, after, score, error)


@dataclass(frozen=True, eq=False)
class Examination:
    """A close look at one series. `series` has its season taken out, where it has one."""

    series: Series
    rise: Rise | None
    noise: Noise
    verdicts: tuple[Verdict, ...]
    glance: Glance

    @property
    def standing(self) -> bool:
        return all(verdict.keep for verdict in self.verdicts)

    def candidate(self, subroutine: str, part: Part, callee: str | None = None) -> Candidate:
        series, rise, windows = self.series, self.rise, self.series.windows
        if rise is None or not self.standing:  # described as it first looked, which is what was rejected
            first = self.glance.candidate(0, windows, subroutine)
            return replace(first, part=part, callee=callee, verdicts=self.verdicts)
        return Candidate(
            subroutine,
            started=windows.time(rise.start),
            settled=windows.time(rise.settled),
            before=series.level(rise.before),
            after=series.level(rise.after),
            part=part,
            callee=callee,
            error=self.noise.error(rise.before, rise.after),
            p_value=self.noise.p_value(rise.before, rise.after),
            verdicts=self.verdicts,
            onset=rise.onset,
            trace=windows.trace(series.values),
            unless_caused=rebound(series, rise),
        )


def examine(series: Series, scan: Scan) -> Examination:
    """Takes out the season, fits the rise, and asks whether it lies in the analysis window and lasts."""
    windows, verdicts = series.windows, []
    first = latest = glance(series.counts[None], series.exposure[None], windows)
    if scan.uses("seasonality") and (season := decompose(series, windows.analysis)):
        series = without_season(series, season)
        latest = glance(series.counts[None], series.exposure[None], windows)
        remains = bool(latest.stands_out(scan)[0])
        reason = f"it {'remains' if remains else 'disappears'} without the {PERIODS[season.period]} season"
        evidence = {"autocorrelation": season.correlation, "score": float(latest.score[0])}
        verdicts.append(Verdict("seasonality", remains, reason, evidence))

    noise = Noise(series, windows.analysis, windows.end - int(latest.start[0]))
    if verdicts and not verdicts[0].keep:
        return Examination(series, None, noise, tuple(verdicts), first)
    before, after = float(latest.before[0]), float(latest.after[0])
    recent = slice(windows.analysis, None)
    misfit = (_MISFIT * (after - before)) ** 2 * float(series.exposure[recent].mean())
    variance = max(noise.dispersion(recent) * (before + after) / 2, misfit, 1e-300)
    rise = fit_rise(series, variance)
    verdicts += _judge(series, rise, noise, scan)
    return Examination(series, rise, noise, tuple(verdicts), first)


def _judge(series: Series, rise: Rise | None, noise: Noise, scan: Scan) -> list[Verdict]:
    windows = series.windows
    if rise is None or noise.score(rise.before, rise.after) < LEAST_SCORE:
        if rise is not None and not rise.levels.transient[windows.analysis :].any():
            evidence = {"score": noise.score(rise.before, rise.after)}
            return [Verdict("significance", False, "it is within the series' usual noise", evidence)]
        return [Verdict("went-away", False, "it rose and fell again")]
    if rise.start >= windows.extended or rise.settled < windows.analysis:
        when = (
            "after the analysis window, for a later scan"
            if rise.start >= windows.extended
            else "before the analysis window"
        )
        return [Verdict("window", False, f"it began {when}", {"started": format_time(windows.time(rise.start))})]
    verdicts = [judge_persistence(series, rise, noise)] if scan.uses("went-away") else []
    if scan.uses("seasonality") and (echo := judge_echo(series, rise)):
        verdicts.insert(0, echo)
    return verdicts
