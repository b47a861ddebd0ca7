"""What each function of a service used of one type, bin by bin, and the work that it did meanwhile."""

import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from perfsift.core import frames, waits
from perfsift.core.measure import PROFILE_TYPES, SAMPLE_SIZES, Measure, ProfileType
from perfsift.core.model import Floats, Ints, Mask, Stack
from perfsift.core.requests import endpoint_of, is_endpoint
from perfsift.core.units import HOUR
from perfsift.stats.arrays import ratio

_COUNTED = 0.8  # of the bins with amounts: with requests in so many, those are the work
_LEAST_REFERENCES, _LEAST_SHARE = 3, 0.01  # of the functions whose median stands for the traffic
_QUIET = 0.1  # of the usual work: a bin with less says too little


class Site(NamedTuple):
    """Where an amount is used: under which endpoint, and in which of the service's own functions, innermost."""

    endpoint: str
    owner: str
    is_blocking: bool = False  # it holds up an event loop


class Work(NamedTuple):
    """What amounts are divided by, to give levels in `unit`."""

    divisor: Floats  # for each bin; 0 where the bin says nothing
    unit: str
    traffic: Floats  # for each second, on any scale
    is_counted: bool


def own_frames(names: Sequence[str], in_repository: Callable[[Sequence[str]], Mask]) -> set[str]:
    """Return the service's own frames. Without a repository, those are all but the standard and native libraries'."""
    if own := {name for name, is_own in zip(names, in_repository(names), strict=True) if is_own}:
        return own
    files = {name: frames.split_frame(name)[1] for name in names if not name.startswith("[")}
    if python := {name: file for name, file in files.items() if file.endswith(".py")}:
        modules = {name: file.partition("/")[0].removesuffix(".py") for name, file in python.items()}
        return {name for name, module in modules.items() if module not in sys.stdlib_module_names}
    return {name for name, file in files.items() if not file.endswith((".so", "]"))}


def outline(stack: Stack, own: Collection[str]) -> Stack:
    """Return the stack with only its endpoint, its own frames, what the last of those calls, and its kind."""
    code = [frame for frame in stack if frame not in waits.MARKS]
    last = max((at for at, frame in enumerate(code) if frame in own), default=len(code) - 1)
    kept = [frame for frame in code[:last] if frame in own or is_endpoint(frame)] + code[last : last + 2]
    overlapped = stack[:1] if stack[0] == waits.OVERLAPPED else ()
    return (*overlapped, *kept, *(frame for frame in stack[len(overlapped) :][-2:] if frame in waits.MARKS))


@dataclass(frozen=True, eq=False)
class Usage:
    type: ProfileType
    stacks: Sequence[Stack]  # outlines
    own: Collection[str]
    amounts: Floats  # microseconds or bytes, with a row for each stack and a column for each bin
    times: Ints  # where each bin starts
    spans: Floats  # the seconds of each bin; for `heap`, its number of snapshots
    requests: Mapping[str, Floats] = field(default_factory=dict)  # by the endpoint's frame

    @property
    def is_time(self) -> bool:
        return self.type in ("wait", "wall")

    @property
    def sample_size(self) -> int:
        """What one sample mostly stands for, in the unit of `amounts`."""
        return SAMPLE_SIZES["microseconds" if self.is_time else "bytes"]

    def sites_through(self, frame: str) -> list[Site]:
        """Return the sites that have the frame in any of their stacks."""
        return [site for site, rows in self.sites.items() if any(frame in self.stacks[row] for row in rows)]

    def in_bins(self, kept: Mask, spans: Floats) -> Self:
        """Return it with only some of its bins, and with new `spans` for all."""
        rows = np.flatnonzero(self.amounts[:, kept].any(axis=1))
        requests = {endpoint: counts[kept] for endpoint, counts in self.requests.items()}
        stacks, amounts = [self.stacks[row] for row in rows.tolist()], self.amounts[rows][:, kept]
        return replace(
            self, stacks=stacks, amounts=amounts, times=self.times[kept], spans=spans[kept], requests=requests
        )

    def owner_of(self, stack: Stack) -> str:
        code = [frame for frame in stack if frame not in waits.MARKS] or stack
        return next((frame for frame in reversed(code) if frame in self.own), code[-1])

    @cached_property
    def sites(self) -> dict[Site, Ints]:
        """The rows of each site."""
        rows = defaultdict(list)
        for row, stack in enumerate(self.stacks):
            if stack[0] != waits.OVERLAPPED and self._is_judged(stack):
                endpoint = "" if self.type in ("memory", "heap") else endpoint_of(stack)
                rows[Site(endpoint, self.owner_of(stack), waits.BLOCKING in stack)].append(row)
        return {site: np.array(listed) for site, listed in rows.items()}

    @cached_property
    def overlapped(self) -> dict[str, Ints]:
        """The rows of each function's time that delayed nobody."""
        rows = defaultdict(list)
        for row, stack in enumerate(self.stacks):
            if stack[0] == waits.OVERLAPPED and self._is_judged(stack):
                rows[self.owner_of(stack)].append(row)
        return {owner: np.array(listed) for owner, listed in rows.items()}

    @cached_property
    def by_endpoint(self) -> dict[str, list[Site]]:
        sites = defaultdict(list)
        for site in self.sites:
            sites[site.endpoint].append(site)
        return dict(sites)

    @cached_property
    def sums(self) -> dict[Site, Floats]:
        return {site: self.amounts[rows].sum(axis=0) for site, rows in self.sites.items()}

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """Each endpoint's amount in each bin."""
        return {name: np.sum([self.sums[site] for site in sites], axis=0) for name, sites in self.by_endpoint.items()}

    @cached_property
    def work(self) -> dict[str, Work]:
        return {endpoint: self._work(endpoint) for endpoint in self.by_endpoint}

    def measure(self, site: Site) -> Measure:
        return Measure(self.type, PROFILE_TYPES[self.type].name, self.work[site.endpoint].unit)

    def levels(self, site: Site) -> Floats:
        return ratio(self.sums[site], self.work[site.endpoint].divisor)

    def references(self, endpoint: str) -> dict[str, Floats]:
        """Return the amounts of the functions that tell an endpoint's traffic. Overlapping changes none of them."""
        sums: dict[str, Floats] = defaultdict(lambda: np.zeros(len(self.times)))
        for site in self.by_endpoint[endpoint]:
            sums[site.owner] += self.sums[site]
        for owner in sums.keys() & self.overlapped.keys():
            everywhere = np.sum([amounts for site, amounts in self.sums.items() if site.owner == owner], axis=0)
            sums[owner] *= 1 + ratio(self.amounts[self.overlapped[owner]].sum(axis=0), everywhere)
        least = _LEAST_SHARE * self.totals[endpoint].sum()
        return {owner: row for owner, row in sums.items() if row.sum() >= least and np.mean(row > 0) > _COUNTED}

    def _is_judged(self, stack: Stack) -> bool:
        """Waiting for a core, the GIL, the loop or a worker thread comes from other work.

        A task that runs only a library's code mostly works for one of the service's, whose wait has that time already.
        """
        if stack[-1] == waits.AWAIT:
            return any(frame in self.own for frame in stack)
        return stack[-1] not in waits.UNJUDGED

    def _work(self, endpoint: str) -> Work:
        if self.type == "heap":
            return Work(1e6 * self.spans, "MB", np.ones(len(self.spans)), False)
        has_amounts, amount = self.totals[endpoint] > 0, "kB" if self.type == "alloc" else "ms"
        requests = self.requests.get(endpoint) if endpoint else sum(self.requests.values(), 0 * self.spans)
        is_counted = requests is not None and bool(np.mean(requests[has_amounts] > 0) >= _COUNTED)
        traffic = ratio(requests, self.spans) if is_counted else self._estimated_traffic(endpoint)
        usual = float(np.median(traffic[traffic > 0]))
        pace = np.where(traffic >= _QUIET * usual, traffic / usual, 0)
        if self.type == "memory":
            return Work(1e6 * pace * self.spans / HOUR, "MB/h", traffic, is_counted)
        if not endpoint and len(self.by_endpoint) > 1:  # beside the requests, and so not for them
            return Work(1e3 * self.spans, f"{amount}/s", traffic, False)
        if is_counted:
            return Work(1e3 * pace * usual * self.spans, f"{amount}/request", traffic, True)
        return Work(1e3 * pace * self.spans, f"{amount}/s", traffic, False)

    def _estimated_traffic(self, endpoint: str) -> Floats:
        """The median of the functions' amounts, each relative to its own first bins, as in a median polish."""
        rates = [row / self.spans for row in self.references(endpoint).values()]
        if self.type == "memory" or len(rates) < _LEAST_REFERENCES:
            return np.ones(len(self.spans))
        early = slice((len(self.spans) + 1) // 2)
        traffic: Floats = np.median([rate / (rate[early].mean() or rate.mean()) for rate in rates], axis=0)
        return traffic if traffic.any() else np.ones(len(self.spans))
