"""PairwiseDedup across kinds of metric (FBDetect §5.5.2): links a service metric's regression to what explains it.

All levels here rise when they get worse.
"""

from collections.abc import Iterable, Sequence

from perfsift.config.scans import MergeRule
from perfsift.dedup.same_regression import coincide
from perfsift.dedup.similarity import satisfies, similarities
from perfsift.regressions.regression import Regression

RULES = (MergeRule(correlation=0.3), MergeRule(cause=0.4))

_STEP_BINS = 3
# The subroutine may be all that one small endpoint does. Beyond that, it cannot be why the metric moved so far.
_MOST_LEVERAGE = 100


def relative_size(regression: Regression) -> float:
    """Return the rise as a part of the old level, capped at 1. A rise from zero counts as 1."""
    return min(regression.relative or 1, 1)


def explanation_of(
    metric: Regression, others: Iterable[Regression], rules: Sequence[MergeRule], tolerance: int, width: int
) -> Regression | None:
    """Return the regression most similar to a metric's, among those that could explain it and that a rule admits."""
    scored = [
        (similarities(metric, [other]), other) for other in others if _may_explain(other, metric, tolerance, width)
    ]
    admitted = [(sum(features.values()), other) for features, other in scored if satisfies(features, rules)]
    return max(admitted, key=lambda pair: pair[0])[1] if admitted else None


def _may_explain(other: Regression, metric: Regression, tolerance: int, width: int) -> bool:
    """Return whether `other` is large enough to have moved the metric, and agrees with it in time and in cause."""
    if other.measure.is_share and other.size * _MOST_LEVERAGE < relative_size(metric):
        return False
    if other.causes and metric.causes:
        return other.causes[0].id in [cause.id for cause in metric.causes] and coincide(other, metric, tolerance)
    if other.is_gradual and metric.is_gradual:
        return coincide(other, metric, tolerance)
    # Any two steps in one window correlate, so it is their starts that must agree.
    return abs(other.started - metric.started) <= (
        tolerance if other.is_gradual or metric.is_gradual else _STEP_BINS * width
    )
