"""Looks for the other side of a regression: what its function uses of the other types since then."""

from collections.abc import Iterator, Mapping

import numpy as np

from perfsift.core import waits
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.model import Floats, Ints
from perfsift.core.units import format_share
from perfsift.detect.amounts.usage import Usage
from perfsift.regressions.regression import Regression
from perfsift.scan.job import Job
from perfsift.stats.arrays import ratio

PREFIX = "At the same time, "

_BINS = 36  # on each side
_LEAST_FACTOR, _SCORE = 1.5, 5


def other_sides(job: Job, usages: Mapping[ProfileType, Usage], regression: Regression) -> Iterator[str]:
    """Yield a sentence for each other type in which the regression's function changed when it began."""
    frame = regression.subroutine
    has_same_callers = waits.IN_TURN not in regression.notes  # or its tasks' CPU time has only moved under it
    if regression.measure.type != "cpu" and has_same_callers and len(bins := job.span.bins):
        shares = ratio(job.span.series_of(frame).inclusive.sum(axis=0), bins.totals)
        if levels := _changed(bins.times, shares, regression):
            yield _sentence("share of the CPU", format_share(levels[0]), format_share(levels[1]), levels[1] > levels[0])
    for type, usage in usages.items():
        sites = usage.sites_through(frame)
        if type == regression.measure.type or not sites:
            continue
        main = max(sites, key=lambda site: usage.sums[site].sum())
        rows = [row for site in sites if site.endpoint == main.endpoint for row in usage.sites[site]]
        rows = [row for row in rows if frame in usage.stacks[row] and usage.stacks[row][0] != waits.OVERLAPPED]
        work = usage.work[main.endpoint]
        has_work = work.divisor > 0
        if levels := _changed(
            usage.times[has_work], ratio(usage.amounts[rows].sum(axis=0), work.divisor)[has_work], regression
        ):
            before, after = (f"{float(f'{level:.3g}'):g} {work.unit}" for level in levels)
            yield _sentence(PROFILE_TYPES[type].noun, before, after, levels[1] > levels[0])


def _changed(times: Ints, levels: Floats, regression: Regression) -> tuple[float, float] | None:
    """Return the mean levels around its start, if they differ much and by Welch's test."""
    old, new = levels[times < regression.started][-_BINS:], levels[times > regression.settled][:_BINS]
    if min(len(old), len(new)) < 2:
        return None
    before, after = float(old.mean()), float(new.mean())
    error = np.sqrt(old.var(ddof=1) / len(old) + new.var(ddof=1) / len(new))
    is_clear = abs(after - before) > _SCORE * error and max(before, after) > _LEAST_FACTOR * min(before, after)
    return (before, after) if is_clear else None


def _sentence(what: str, before: str, after: str, has_risen: bool) -> str:
    return f"{PREFIX}its {what} {'rose' if has_risen else 'fell'} from {before} to {after}."
