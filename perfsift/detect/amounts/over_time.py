"""Finds the sites that rose in a scan's windows, and follows the open regressions.

Waits have heavy tails: one stalled call can outweigh a thousand others, and their spread grows with their level. So a
site's series is the logarithm of its level in each bin, with spikes clipped, and its noise is learnt from that. A floor
under the logarithm keeps bins without any wait finite. The stages of a single series then apply as they do to metrics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import Candidate
from perfsift.core.model import Bins, Mask
from perfsift.detect.amounts.leaks import Resident, judge_leak
from perfsift.detect.amounts.rises import Rise, explained, least_rise, typical
from perfsift.detect.amounts.usage import Site, Usage
from perfsift.detect.series.metrics import MetricSeries, can_judge
from perfsift.detect.series.windows import Windows
from perfsift.regressions.regression import Regression

MOST_EXAMINED = 200  # sites of one type, the heaviest first

_FLOOR = 0.05  # of a site's recent level


@dataclass(frozen=True, eq=False)
class Watch:
    """One scan's view of one type."""

    usage: Usage
    scan: Scan
    as_of: int
    width: int
    restarts: Sequence[int] = ()
    processes: Sequence[Resident] = ()

    def windows(self, endpoint: str) -> tuple[Windows, Mask] | None:
        """Return the windows over the bins in which an endpoint had work, and those bins, if they are enough."""
        has_work = self.usage.work[endpoint].divisor > 0
        if endpoint:  # before an endpoint existed, it was not fast
            has_work &= self.usage.totals[endpoint].cumsum() > 0
        bins = Bins(self.usage.times[has_work], np.ones(has_work.sum()), self.width)
        windows = Windows.of(bins, self.scan, self.as_of)
        return (windows, has_work) if can_judge(windows) else None

    def series(self, site: Site) -> MetricSeries | None:
        if not (found := self.windows(site.endpoint)):
            return None
        (windows, has_work), usage = found, self.usage
        levels, history = usage.levels(site)[has_work], has_work & (usage.times < windows.time(windows.analysis))
        floor = max(least_rise(usage, site, history) / 2, _FLOOR * float(levels[windows.analysis :].mean()))
        return MetricSeries.of(levels, windows, usage.measure(site), floor) if floor else None

    def rises(self) -> list[Rise]:
        heaviest = sorted(self._suspects(), key=lambda site: -self.usage.sums[site].sum())[:MOST_EXAMINED]
        return [rise for site in heaviest if (rise := self._rise(site))]

    def fall(self, regression: Regression, site: Site) -> Candidate | None:
        """Return the fall that has ended a regression, if any."""
        usage = self.usage
        if site not in usage.sites:  # its function is gone, or it has been quiet for the whole of the windows
            return None
        if not (series := self.series(site)) or usage.measure(site) != regression.measure:
            return None
        has_work, levels = usage.work[site.endpoint].divisor > 0, usage.levels(site)
        old = has_work & (usage.times < regression.started)
        risen = has_work & (usage.times >= regression.settled) & (usage.times < regression.life.reported)
        if old.any() and risen.any():  # on this scan's scale, and of this site alone
            regression = replace(regression, before=typical(usage, levels[old]), after=typical(usage, levels[risen]))
        return series.follow(regression).fall if regression.size > 0 else None

    def _suspects(self) -> list[Site]:
        """Return the sites whose late level is far enough above their history's to be worth examining."""
        usage, suspects = self.usage, []
        everything = sum(float(total.sum()) for total in usage.totals.values())
        for endpoint, sites in usage.by_endpoint.items():
            if not (found := self.windows(endpoint)):
                continue
            windows, has_work = found
            history = has_work & (usage.times < windows.time(windows.analysis))
            recent, late = has_work & ~history, has_work & (usage.times >= windows.time(windows.extended))
            for site in sites:
                if usage.sums[site][recent].sum() < self.scan.least_change * everything * recent.mean():
                    continue
                levels = usage.levels(site)
                rise = max(levels[late].mean(), levels[recent].mean()) - np.median(levels[history])
                if rise > least_rise(usage, site, history) / 2:
                    suspects.append(site)
        return suspects

    def _rise(self, site: Site) -> Rise | None:
        if not (series := self.series(site)) or not (found := series.candidate(site.owner, self.scan)):
            return None
        if not found.standing:
            return Rise(found, site, 0)
        usage, windows = self.usage, series.series.windows
        has_work = np.isin(usage.times, windows.bins.times)
        before = has_work & (usage.times < found.started)
        before &= before[::-1].cumsum()[::-1] <= windows.recent
        after = has_work & (usage.times >= min(found.settled + self.width, windows.time(windows.end)))
        rise = explained(usage, site, found, before, after)
        if usage.type == "memory":
            return rise.judged(judge_leak(usage, site, after, self.restarts, self.processes))
        return rise
