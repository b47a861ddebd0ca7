"""Samples that were taken at different rates, weighed by the CPU time that each stands for."""

from collections.abc import Mapping

import numpy as np

from perfsift.core.model import Floats, Ints

Period = int | None

_LEAST_SAMPLES = 100  # in a bin: fewer may be the stragglers of a fleet that has stopped


def effective_weights(samples: Mapping[Period, Floats]) -> dict[Period, Floats]:
    """Return the weight of a sample of each period in each bin, given how many of each the bins have.

    Weights are proportional to the periods, which makes shares those of CPU time. They are scaled so that a bin's total
    is its effective sample size (Kish, Survey Sampling, 1965), which gives weighted counts the variance of plain ones.
    A bin with one rate keeps its counts.
    """
    periods = _periods(samples)
    time = np.sum([periods[period] * counts for period, counts in samples.items()], axis=0)
    squares = np.sum([periods[period] ** 2 * counts for period, counts in samples.items()], axis=0)
    is_mixed = np.count_nonzero(list(samples.values()), axis=0) > 1
    scale = time / np.where(is_mixed, squares, 1)
    return {period: np.where(is_mixed, periods[period] * scale, 1) for period in samples}


def period_sum_weights(samples: Mapping[Period, Floats]) -> Floats | None:
    """What turns each bin into samples, if earlier ones hold sums of periods, as format 1 stored some files.

    They show by totals that are a period's nano- or microseconds times the latest. Left so, their noise would be
    taken for that of the later bins too, and hide every change.
    """
    totals = np.sum(list(samples.values()), axis=0)
    period = max(samples, key=lambda period: samples[period][-3:].sum(), default=None)
    if not period or (latest := np.median(totals[-3:])) < _LEAST_SAMPLES:
        return None
    for unit in (period, period / 1000) if None in samples else (period,):
        is_sum = totals > latest * unit**0.5
        if unit >= 1000 and is_sum.any() and 0.1 < np.median(totals[is_sum]) / latest / unit < 10:
            return np.where(is_sum, 1 / unit, 1)
    return None


def finest_weights(samples: Mapping[Period, Floats]) -> tuple[dict[Period, float], Period]:
    """What a sample of each period is worth in samples of the shortest, and that period."""
    periods = _periods(samples)
    shortest = min(periods.values(), default=1)
    return {period: periods[period] / shortest for period in samples}, min(filter(None, samples), default=None)


def _periods(samples: Mapping[Period, Floats]) -> dict[Period, float]:
    """Samples of an unknown rate are taken to have the commonest."""
    usual = max(filter(None, samples), key=lambda period: (samples[period].sum(), period), default=1)
    return {period: float(period or usual) for period in samples}


def whole(counts: Floats) -> Ints:
    """Return the counts rounded by error diffusion down each column, so that tiny ones keep their total."""
    floors = np.floor(counts)
    rounded: Ints = floors + np.diff(np.floor(np.cumsum(counts - floors, axis=0) + 0.5), axis=0, prepend=0)
    return rounded.astype(np.int64)
