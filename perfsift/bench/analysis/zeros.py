"""A time of 0 is what a benchmark that did not run leaves behind, unless it is usual for its series."""

import numpy as np

from perfsift.bench.measurements import Measurements
from perfsift.tables.names import words
from perfsift.tables.quantities import scale

_RARE = 0.1  # of a benchmark's runs
_TIMES = {"latency", "duration", "time", "elapsed", "runtime"}


def zero_is_a_fault(series: Measurements) -> bool:
    """The zeros at its end do not count as usual, or a benchmark that stays broken would excuse itself."""
    is_time = scale(series.unit).kind == "time" if series.unit else not _TIMES.isdisjoint(words(series.metric)[-1:])
    if not is_time or series.higher_is_better:
        return False
    ran = np.trim_zeros(series.values[np.isfinite(series.values)] > 0, "b")
    return len(ran) > 0 and bool((~ran).mean() <= _RARE)
