"""The went-away detector of FBDetect §5.2.2, which tells a lasting rise from a transient one."""

import numpy as np
import scipy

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
    """Return the SAX letter (symbolic aggregate approximation) of each value, as a number from 0.

    As in the paper, the buckets have equal width, where classic SAX gives them equal probability.
    """
    spread = np.ptp(values) or 1.0
    letters: Ints = np.minimum(((values - values.min()) / spread * buckets).astype(int), buckets - 1)
    return letters


def judge_went_away(series: Series, change: int) -> Verdict:
    """Return the verdict on a rise at bin `change`: kept if a new pattern, or significant, lasting and not gone.

    - New pattern: most later values have SAX letters that are rare in the history, and are not lower.
    - Significant: it reaches the history's highest common letter, and its 90th percentile is above the usual highs.
    - Lasting: see `_lasts`.
    - Gone: the last points are nearer to the old level than to the new.
    """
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
        keep, reason = True, "it is now at a level that it has rarely had before"
    elif not terms["significant"]:
        keep, reason = False, "it has often been this high before"
    elif terms["gone_away"]:
        keep, reason = False, "it is back down in the newest samples"
    else:
        keep, reason = bool(terms["lasting"]), "it has stayed high" if terms["lasting"] else "it shows no lasting rise"
    return Verdict("went-away", keep, reason, {name: float(holds) for name, holds in terms.items()})


def _lasts(series: Series, change: int) -> bool:
    """Return whether the series trends upward, by Mann-Kendall and Theil-Sen, by more than its history's spread (MAD).

    The trend is taken after the change and across the recent windows, and the smaller upward one counts. So a flat new
    level is judged by the second. The paper compares a slope with the spread; we take the rise along the slope, which
    has the same unit.
    """
    values, windows = series.values, series.windows
    lead_in = max(0, min(windows.analysis, 2 * change - windows.end))  # so that an early step has a "before"
    rises = [trend(stretch, _TREND_SIGNIFICANCE) for stretch in (values[change:], values[lead_in:])]
    upward = [rise for rise in rises if rise > 0]
    spread = scipy.stats.median_abs_deviation(values[: windows.analysis], scale="normal")
    return bool(upward) and min(upward) > COEFFICIENT * spread
