"""The went-away detector of FBDetect §5.2.2.

A rise stands if: new pattern, or (significant and lasting and not gone away).
"""

import numpy as np
from scipy.stats import median_abs_deviation

from perfsift.core.findings import Verdict
from perfsift.core.model import Floats, Ints
from perfsift.core.units import DAY
from perfsift.detect.series.windows import Series
from perfsift.stats.trend import trend

BUCKETS = 20
VALID_SHARE = 0.03
COEFFICIENT = 1.5
_TREND_SIGNIFICANCE = 0.05
_LAST_POINTS = 5


def sax(values: Floats, buckets: int = BUCKETS) -> Ints:
    """Each value's letter, as a number: the range of the values is cut into buckets of equal width."""
    spread = np.ptp(values) or 1.0
    letters: Ints = np.minimum(((values - values.min()) / spread * buckets).astype(int), buckets - 1)
    return letters


def judge_went_away(series: Series, change: int) -> Verdict:
    values, windows = series.values, series.windows
    letters = sax(values)
    history = np.bincount(letters[: windows.analysis], minlength=BUCKETS)
    valid = np.flatnonzero(history >= VALID_SHARE * windows.analysis)
    day_before = values[min(windows.bins.at(windows.time(change) - DAY), change - 1) : change]
    usual = max(np.percentile(values[: windows.analysis], 95), np.percentile(day_before, 90))
    midway = (values[:change].mean() + values[change:].mean()) / 2
    terms = {
        "new_pattern": np.isin(letters[change:], valid).mean() < 0.5 and letters[change:].mean() >= valid.min(),
        "significant": (
            letters[change : windows.extended].max() >= valid.max() and np.percentile(values[change:], 90) > usual
        ),
        "lasting": _lasts(series, change),
        "gone_away": np.median(values[change:][-_LAST_POINTS:]) < midway,
    }
    if terms["new_pattern"]:
        keep, reason = True, "its values are new to the series"
    elif not terms["significant"]:
        keep, reason = False, "the series has often been as high"
    elif terms["gone_away"]:
        keep, reason = False, "the last points are back down"
    else:
        keep, reason = bool(terms["lasting"]), "it lasts" if terms["lasting"] else "it shows no lasting trend"
    return Verdict("went-away", keep, reason, {name: float(holds) for name, holds in terms.items()})


def _lasts(series: Series, change: int) -> bool:
    """Of the trends after the change and through the analysis window, the lower must clear the history's spread.

    The paper compares a slope with that spread; we take the rise along the slope, which has the same unit. A flat
    new level has no trend of its own, and is judged by the analysis window's, which here runs to the end.
    """
    values, windows = series.values, series.windows
    lead_in = max(0, min(windows.analysis, 2 * change - windows.end))  # so that an early step has a "before"
    rises = [trend(stretch, _TREND_SIGNIFICANCE) for stretch in (values[change:], values[lead_in:])]
    upward = [rise for rise in rises if rise > 0]
    spread = median_abs_deviation(values[: windows.analysis], scale="normal")
    return bool(upward) and min(upward) > COEFFICIENT * spread
