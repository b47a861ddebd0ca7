"""Cost per request as series, so a scan sees what no share can: an endpoint or a service that got evenly dearer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perfsift.config import Scan
from perfsift.core.costs import Cost
from perfsift.core.findings import Candidate, Finding, Verdict
from perfsift.core.model import Floats, Mask
from perfsift.core.requests import endpoint_name, endpoint_of
from perfsift.detect.series.examine import examine
from perfsift.detect.series.prefilter import prefilter_series
from perfsift.detect.series.windows import Series, Windows
from perfsift.stats.arrays import ratio

_LEAST_SAMPLES = 20  # in the usual bin: an endpoint with fewer says little of the machines' speed
_LEFT = 1 / 3  # of a rise: with less of it to be seen, it is not there
_MORE_REQUESTS = Verdict("traffic", False, "it got more requests, and each costs what it did")


@dataclass(frozen=True, eq=False)
class RequestHistory:
    """Each endpoint's samples and requests in a scan's bins."""

    whole: str  # the frame that stands for the service
    endpoints: Sequence[str]  # a single "" where the samples name none
    samples: Floats  # endpoints by bins
    requests: Floats
    seconds: Floats | None  # of CPU time in each bin
    windows: Windows

    def series(self, frame: str, is_relative: bool = False) -> Series | None:
        """Return the cost per request of an endpoint or of the whole, as a share of the CPU at the average mix.

        With `is_relative` it is divided by that of the median other endpoint, which cancels the machines' speed.
        Any other frame has no requests, and gives None.
        """
        if frame != self.whole and frame not in self.endpoints:
            return None
        rows = np.array([frame in (self.whole, endpoint) for endpoint in self.endpoints])
        samples, expected = rows @ self._counted, rows @ self._expected
        if is_relative and (others := ~rows & (np.median(self._counted, axis=1) >= _LEAST_SAMPLES)).any():
            expected = expected * np.median(ratio(self._counted[others] + 1, self._expected[others] + 1), axis=0)
        whole = samples.sum() if frame == self.whole else self.windows.bins.totals.sum()
        return Series(samples, ratio(expected * whole, expected.sum()), self.windows)

    def rises(self, scan: Scan) -> Iterator[Candidate]:
        """Yield the rises in cost per request that pass the stages of a single series."""
        for frame in filter(None, [self.whole, *self.endpoints]):
            series = self.series(frame, is_relative=True)
            if series and series.sums.any() and (first := prefilter_series(series)).stands_out(scan)[0]:
                rise = examine(series, scan, first).candidate(frame, "inclusive")
                yield from [rise] * rise.standing

    def unless_busier(self, candidate: Candidate) -> Candidate:
        """Return a candidate that more traffic might explain, rejected if the counts show that it does."""
        if not candidate.unless_caused or candidate.unless_caused.stage != "traffic" or not candidate.growth:
            return candidate
        rises = [self._rise(endpoint, candidate) for endpoint in {endpoint_of(row.stack) for row in candidate.growth}]
        known = [rise for rise in rises if rise is not None]
        is_busier = self.endpoints[0] and len(known) == len(rises) and sum(known) < _LEFT * candidate.size
        return candidate.judged(_MORE_REQUESTS) if is_busier else candidate

    def fall(self, old: Finding) -> Candidate | None:
        """Return the fall that ended a rise of an endpoint or of the whole, if its cost per request has stayed down."""
        before, since = self._around(old)
        latest = np.arange(self.windows.end) >= self.windows.end - self.windows.lasting
        series = self.series(old.subroutine, is_relative=True)
        if (
            not series
            or not series.exposure[before].any()
            or not series.exposure[latest].any()
            or (latest & ~since).any()
        ):
            return None
        usual = series.level(before)
        if series.level(latest) - usual >= _LEFT * old.size:
            return None
        # The CUSUM estimate of where it came down.
        excess = np.cumsum((series.sums - (usual + old.size / 2) * series.exposure) * since)
        ended = self.windows.time(max(int(excess.argmax()) + 1, int(since.argmax())))
        return Candidate(old.subroutine, ended, ended, old.after, old.before, trace=self.windows.trace(series.values))

    def with_cost(self, candidate: Candidate) -> Candidate:
        """Return it with its cost at the average traffic of the scan's span, which is what its size is a share of."""
        if self.seconds is None:
            return candidate
        parts: dict[str, float] = {}
        for growth in candidate.growth:
            name = endpoint_name(endpoint_of(growth.stack))
            parts[name] = parts.get(name, 0) + max(growth.after - growth.before, 0)
        is_counted = self.requests.any(axis=0)
        parts = parts if sum(parts.values()) else {"": 1}
        scale = candidate.added * float(self.seconds @ is_counted) / sum(parts.values())
        served = dict(zip(map(endpoint_name, self.endpoints), self.requests.sum(axis=1).tolist(), strict=True))
        added = {name: part * scale for name, part in parts.items()}
        return replace(candidate, cost=Cost.of(added, served, float(is_counted.sum()) * self.windows.bins.width))

    def _rise(self, frame: str, finding: Finding) -> float | None:
        series, periods = self.series(frame), self._around(finding)
        if not series or not all(series.exposure[period].any() for period in periods):
            return None
        return series.level(periods[1]) - series.level(periods[0])

    def _around(self, finding: Finding) -> tuple[Mask, Mask]:
        times, reach = self.windows.bins.times, 2 * self.windows.recent * self.windows.bins.width
        return (finding.started - reach <= times) & (times < finding.started), times >= finding.settled

    @cached_property
    def _counted(self) -> Floats:
        """The samples of the bins that have counts."""
        counted: Floats = self.samples * (self.requests > 0)
        return counted

    @cached_property
    def _expected(self) -> Floats:
        """The samples that each endpoint would have in each bin at its average cost, whatever the rate was then."""
        work = self.requests if self.seconds is None else self.requests * ratio(self.windows.bins.totals, self.seconds)
        expected: Floats = work * ratio(self._counted.sum(axis=1), work.sum(axis=1))[:, None]
        return expected
