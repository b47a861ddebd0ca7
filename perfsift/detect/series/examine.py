"""Takes one series through the single-series stages: seasonality, the fit of its rise, significance and went-away."""

from dataclasses import dataclass, replace

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Part, Verdict
from perfsift.core.units import format_time
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.persistence import brief_run, judge_earlier_rise, judge_persistence, rebound
from perfsift.detect.series.prefilter import RoughRise, prefilter_series
from perfsift.detect.series.seasonality import PERIODS, decompose, without_season
from perfsift.detect.series.segments import shape_variance
from perfsift.detect.series.shape import Rise, fit_rise
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING


@dataclass(frozen=True, eq=False)
class Examination:
    """The result of `examine`. `series` is without its season, and `rough` is the prefilter's estimate of the rise."""

    series: Series
    rise: Rise | None
    noise: Noise
    verdicts: tuple[Verdict, ...]
    rough: RoughRise

    @property
    def standing(self) -> bool:
        """Whether no stage has rejected the rise."""
        return all(verdict.keep for verdict in self.verdicts)

    def sharpened(self, rise: Rise) -> Rise:
        """Return `rise` with only as many bins on each side as it needs to be clearly significant.

        Shorter sides keep unrelated changes out of the comparison.
        """
        needed = rise.after.sum() * (TUNING.series.clear_score / self.noise.score(rise.before, rise.after)) ** 2
        bins = max(int(needed), self.series.windows.lasting, TUNING.series.least_bins)
        return rise.within(3 * bins, bins)

    def candidate(self, subroutine: str, part: Part, callee: str | None = None) -> Candidate:
        """Return the rise as a candidate with its verdicts. A rejected one has the prefilter's figures."""
        series, rise, windows = self.series, self.rise, self.series.windows
        if rise is None or not self.standing:  # described as it first looked, which is what was rejected
            first = self.rough.candidate(0, windows, subroutine)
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
            unless_caused=rebound(series, rise) or brief_run(series, rise),
        )


def examine(series: Series, scan: Scan, first: RoughRise | None = None) -> Examination:
    """Remove the season, fit the rise, test it, and return all that with the verdicts.

    `first` is the prefilter's result for this series, if the caller has it already.
    """
    windows, verdicts = series.windows, []
    first = latest = first or prefilter_series(series)
    if scan.uses("seasonality") and (season := decompose(series, windows.analysis)):
        series = without_season(series, season)
        latest = prefilter_series(series)
        remains = bool(latest.stands_out(scan)[0])
        reason = f"it {'remains' if remains else 'disappears'} without the {PERIODS[season.period]} season"
        evidence = {"autocorrelation": season.correlation, "score": float(latest.score[0])}
        verdicts.append(Verdict("seasonality", remains, reason, evidence))
    elif scan.uses("seasonality"):
        verdicts.append(Verdict("seasonality", True, "its history shows no daily or weekly season"))

    noise = Noise(series, windows.analysis, windows.end - int(latest.start[0]))
    if verdicts and not verdicts[0].keep:
        return Examination(series, None, noise, tuple(verdicts), first)
    before, after = float(latest.before[0]), float(latest.after[0])
    rise = fit_rise(series, shape_variance(series, noise, (before + after) / 2, after - before))
    verdicts += _judge(series, rise, noise, scan)
    return Examination(series, rise, noise, tuple(verdicts), first)


def _judge(series: Series, rise: Rise | None, noise: Noise, scan: Scan) -> list[Verdict]:
    """Return the verdicts on whether the rise is significant, starts in the analysis window, and lasts."""
    windows = series.windows
    if rise is None or noise.score(rise.before, rise.after) < TUNING.series.least_score:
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
    if scan.uses("seasonality") and (seasonal := judge_earlier_rise(series, rise)):
        verdicts.insert(0, seasonal)
    return verdicts
