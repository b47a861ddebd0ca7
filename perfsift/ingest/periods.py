"""Finds the samples behind counts that are sums of periods, as stackcollapse-perf.pl and others write them.

Such a file seldom says so. Taken for samples, its numbers would make every chance difference look certain.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.model import Ints, Profile
from perfsift.core.source import Source
from perfsift.ingest.tally import LONGEST_PERIOD_NS, SHORTEST_PERIOD_NS, nominal, round_counts

_MANY = 8  # different counts, before their spread tells anything
_TOO_MANY_TO_BE_ROUND = 20  # different counts: people who write round ones mean them as they are
_MOST_SAMPLES = 3 * 10**8  # of a recording, or in a second of a table: a month of one core at 100 Hz
# One count shows no period, unless it is to the nanosecond that of a rate which people give to perf.
_USUAL_PERIODS = {10**9 // rate for rate in (19, 49, 97, 99, 101, 199, 499, 997, 999)}

log = logging.getLogger(__name__)


def as_samples(profiles: Sequence[Profile], source: Source) -> list[Profile]:
    """Returns the profiles of one file with numbers of samples as their counts."""
    if not profiles or any(profile.counted for profile in profiles):
        return list(profiles)
    stated = max((profile.period_ns or 0 for profile in profiles if profile.period_ns != source.period_ns), default=0)
    counts = np.concatenate([profile.counts for profile in profiles])
    step, is_summed = _common_step(counts), profiles[0].summed
    if stated >= SHORTEST_PERIOD_NS and step != stated:  # the file knows its period, and has divided by it
        return list(profiles)
    if step:
        unit, period = float(step), source.period_ns
    elif unit := nominal(_rarest(counts)[0]) if is_summed else _varying_period(counts, profiles):
        period = None  # an upper bound of one sample is not what --rate describes
    else:
        if (
            profiles[0].time_assumed
            and len(np.unique(counts)) >= _TOO_MANY_TO_BE_ROUND
            and np.quantile(counts, 0.1) >= 5000
        ):
            remedy = (
                "If they are amounts of time or cycles, give them as folded stacks under the line `# counts: periods`."
            )
            log.warning(
                "%s: its counts are read as samples, though even its rare stacks have thousands. %s",
                source.name,
                remedy,
            )
        return list(profiles)
    if stated:
        period = round(stated * unit) if stated < SHORTEST_PERIOD_NS else stated
    period = min(period or _nanoseconds(round(unit)), LONGEST_PERIOD_NS)
    log.info("%s: its counts are sums of periods, and %s is read as one sample", source.name, f"{unit:,.0f}")
    return [
        replace(
            profile, counts=round_counts(profile.counts / unit, profile.stack_index, profile.times), period_ns=period
        )
        for profile in profiles
    ]


def _common_step(counts: Ints) -> int | None:
    """Returns the counts' greatest common divisor, or None if chance or a taste for round numbers explains it."""
    if (step := int(np.gcd.reduce(counts))) < 10:
        return None
    multiples = np.unique(counts) // step
    if len(multiples) == len(counts) > 2 and (np.diff(multiples) == 1).all():
        return None
    if step < SHORTEST_PERIOD_NS:
        return step if len(multiples) >= _TOO_MANY_TO_BE_ROUND else None
    is_odd = step % 1000 != 0 and (len(multiples) > 1 or step in _USUAL_PERIODS)
    has_lone_samples = len(multiples) > 2 and np.count_nonzero(counts == step) > 1
    is_uneven = np.count_nonzero((multiples > 10) & (multiples % 5 != 0)) > 1
    return step if len(multiples) >= _TOO_MANY_TO_BE_ROUND or is_odd or has_lone_samples or is_uneven else None


def _varying_period(counts: Ints, profiles: Sequence[Profile]) -> float:
    """Returns the weight of the rarest stacks as the period, or 0 if the counts may be samples.

    Each of those stacks has at least one sample, so the number of samples is not overstated.
    """
    if (median := float(np.median(counts))) < 1000 or len(np.unique(counts)) < _MANY // 2:
        return 0
    unit, rarest = _rarest(counts)
    seconds = (
        1
        + max(int(profile.times.max()) for profile in profiles)
        - min(int(profile.times.min()) for profile in profiles)
    )
    if seconds > 1:  # each row stands for the time up to the next
        seconds += seconds // len(np.unique(np.concatenate([profile.times for profile in profiles])))
    is_too_many = median >= 10**5 and counts.sum(dtype=float) >= _MOST_SAMPLES * seconds
    return nominal(unit) if is_too_many or (seconds == 1 and _are_near_multiples(counts, rarest, unit)) else 0


def _rarest(counts: Ints) -> tuple[float, Ints]:
    """Returns the mean of the lowest cluster of counts, found by mean shift, and that cluster."""
    steady = counts[counts > np.median(counts) / 30]  # perf begins with a few tiny periods, while it finds the rate
    unit = float(np.quantile(steady, 0.1, method="higher"))
    for reach in (2, 1.5, 1.5):
        unit = float((rarest := steady[steady <= reach * unit]).mean())
    return unit, rarest


def _are_near_multiples(counts: Ints, rarest: Ints, unit: float) -> bool:
    """Whether the counts crowd around 1, 2, 3... units, and not in the way of Poisson counts with such means."""
    few = counts[(counts > 1.5 * unit) & (counts < 6.5 * unit)] / unit
    if unit < 1000 or min(len(few), len(np.unique(rarest))) < _MANY or 0.5 < rarest.std() / unit**0.5 < 2:
        return False
    return bool(np.cos(2 * np.pi * few).mean() > 0.6)


def _nanoseconds(period: int) -> int:
    """Returns a period of unknown unit in nanoseconds, given that profilers take 1 to 10,000 samples a second."""
    while period < SHORTEST_PERIOD_NS:
        period *= 1000
    return period
