"""Compares the amounts of two sides, such as a release and the revision before it.

Each site gets Welch's test on the logarithms of its levels in the sides' blocks of time, which suits heavy tails. To
that error are added the sampling's own, and a least one for what differs between any two runs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from perfsift.core.findings import Candidate
from perfsift.core.model import Mask
from perfsift.detect.amounts.leaks import Resident, judge_leak
from perfsift.detect.amounts.rises import Rise, explained, least_rise
from perfsift.detect.amounts.usage import Site, Usage

LEAST_BLOCKS = 4  # on each side, for their spread to say anything

_SCORE = 3.5  # standard errors; a release is looked at again and again
_BETWEEN_RUNS, _WITHOUT_BLOCKS = 0.03, 0.08  # standard deviations of a log ratio


class Compared(NamedTuple):
    slower: list[Rise]  # with their verdicts
    faster: list[Rise]  # as rises from the second side to the first
    unseen: float  # the largest rise that could be there unnoticed, as a share of the first side's total


def compare_usage(usage: Usage, after: Mask, started: int, processes: Sequence[Resident] | None = None) -> Compared:
    """Compare the bins `after` with the others. With `processes`, growth counts only if it is a leak."""
    slower, faster, unseen = list[Rise](), list[Rise](), 0.0
    total = sum(float(amounts[~after].sum()) for amounts in usage.totals.values())
    for site in usage.sites:
        divisor = usage.work[site.endpoint].divisor
        old, new = (divisor > 0) & ~after, (divisor > 0) & after
        if not (
            (new.any() and usage.totals[site.endpoint][old].any()) or (old.any() and new.any() and not site.endpoint)
        ):
            continue
        change, error, bound = _log_ratio(usage, site, old, new)
        level = float(usage.sums[site][old].sum())
        found = Candidate(site.owner, started, started, 0, 0)
        if abs(change) <= bound * error:
            most = _most_amount(usage, site, new) * divisor[old].sum() / divisor[new].sum()
            # With few samples the bound on the logarithm is vast, though the site can have used little.
            log_ratio = min(change + bound * error, np.log(most / level)) if level else 0
            unseen = max(unseen, level * np.expm1(log_ratio) / (total or 1))
            continue
        rise = explained(usage, site, found, *((old, new) if change > 0 else (new, old)))
        rise = replace(rise, candidate=replace(rise.candidate, error=abs(rise.candidate.size * error / change)))
        if change > 0 and usage.type == "memory" and processes is not None:
            rise = rise.judged(judge_leak(usage, site, new, (), processes))
        (slower if change > 0 else faster).append(rise)
    return Compared(slower, faster, float(unseen))


def _log_ratio(usage: Usage, site: Site, old: Mask, new: Mask) -> tuple[float, float, float]:
    """Return the log ratio of a site's levels, its standard error, and how many of those make it significant."""
    levels, sample = usage.levels(site), usage.sample_size
    floor = max(least_rise(usage, site, old) / 2, 0.05 * float(levels[old | new].mean()), 1e-9)
    logs = [np.log(levels[side] + floor) for side in (old, new)]
    change = float(logs[1].mean() - logs[0].mean())
    samples = usage.sums[site][old | new].sum() / sample
    share = usage.work[site.endpoint].divisor[new].sum() / usage.work[site.endpoint].divisor[old | new].sum()
    sampling = 1 / max(samples * share * (1 - share), 1e-9)
    if (blocks := min(map(len, logs))) < LEAST_BLOCKS:
        return change, float(np.sqrt(sampling + _WITHOUT_BLOCKS**2)), _SCORE
    spread = sum(side.var(ddof=1) / len(side) for side in logs)
    error = float(np.sqrt(max(spread, sampling) + _BETWEEN_RUNS**2))
    return change, error, float(stdtrit(2 * blocks - 2, ndtr(_SCORE)))


def _most_amount(usage: Usage, site: Site, bins: Mask) -> float:
    """Return an upper bound on what a site is expected to use in these bins, from their spread and from sampling."""
    amounts, sample = usage.sums[site][bins], usage.sample_size
    total = float(amounts.sum())
    variance = max(len(amounts) * float(amounts.var()), total * sample) + (_WITHOUT_BLOCKS * total) ** 2
    return total + _SCORE * float(np.sqrt(variance)) + _SCORE**2 * sample
