"""Finds the benchmarks that stopped giving values while the rest of their suite went on."""

from collections.abc import Hashable, Sequence
from itertools import islice

import numpy as np

from perfsift.bench.measurements import Measurements
from perfsift.core.model import Ints

_WITNESSES = 4
_LOOKED_AT = 5000  # the last values of a series


def one_for_each_ending(series: Sequence[Measurements]) -> list[Measurements]:
    """Of the series whose last values are of one run, the one with most values."""
    fullest = {}
    for own in sorted(series, key=lambda own: np.isfinite(own.values).sum()):
        if len(rows := _valued(own)):
            fullest[own.source, _identity(own, int(rows[-1]))] = own
    return sorted(fullest.values(), key=lambda own: -len(_valued(own)))


def gap_of_vanished(series: Measurements, others: Sequence[Measurements]) -> int:
    """How many runs another benchmark that ran beside this one has had since its last value, or else 0.

    One that often sits out, as a nightly one does, has vanished when it has done so for twice as long as ever.
    """
    if not len(rows := _valued(series)):
        return 0
    last = _identity(series, int(rows[-1]))
    # The fullest come first, and only a few are asked, as each row of a large suite may have a time of its own.
    for other in islice((other for other in others if other.source == series.source), _WITNESSES):
        if _identity(other, int(_valued(other)[-1])) != last:
            places, count, is_exact = _places(series, other)
            if len(places) > (0 if is_exact else 2):
                sits_out = not is_exact or len(places) < 2 / 3 * (places[-1] - places[0] + 1)
                if (gap := count - 1 - int(places[-1])) > (2 * np.diff(places).max() if sits_out else 0):
                    return gap
    return 0


def _places(series: Measurements, other: Measurements) -> tuple[Ints, int, bool]:
    """Where its runs lie among the other's, how many those are, and whether the two share runs or only times."""
    own, theirs = ([_identity(one, row) for row in _valued(one)[-_LOOKED_AT:].tolist()] for one in (series, other))
    place_of = {key: place for place, key in enumerate(dict.fromkeys(theirs))}
    if own[-1] in place_of:
        return np.unique([place_of[key] for key in own if key in place_of]), len(place_of), True
    times, their_times = (
        sorted({time for row in _valued(one)[-_LOOKED_AT:].tolist() if (time := one.runs[row].time) is not None})
        for one in (series, other)
    )
    return np.unique(np.searchsorted(their_times, times, "right") - 1), len(their_times), False


def _valued(series: Measurements) -> Ints:
    return np.flatnonzero(np.isfinite(series.values))


def _identity(series: Measurements, row: int) -> Hashable:
    """What a run is known by in other series, which in a long table have rows of their own."""
    run = series.runs[row]
    return run.revision or (row if not run.label and run.time is None else (run.label, run.time))
