"""PairwiseDedup across kinds of metric (FBDetect §5.5.2): which other regression a service metric's is part of.

All levels here rise when they get worse.
"""

from collections.abc import Iterable, Sequence

from perfsift.config.scans import MergeRule
from perfsift.core.findings import Regression
from perfsift.dedup.same_regression import coincide
from perfsift.dedup.similarity import satisfies, similarities

RULES = (MergeRule(correlation=0.3), MergeRule(cause=0.4))

_STEP_BINS = 3
# The subroutine may be all that one small endpoint does. Beyond that, it cannot be why the metric moved so far.
_MOST_LEVERAGE = 100


def relative_size(regression: Regression) -> float:
    """At most 1, which is also what a rise from nothing counts as."""
    return min(regression.relative or 1, 1)


def explanation_of(
    metric: Regression, others: Iterable[Regression], rules: Sequence[MergeRule], tolerance: int, width: int
) -> Regression | None:
    """The most similar of the regressions that could be the same event, if a rule admits any."""
    scored = [(similarities(metric, [one]), one) for one in others if _may_explain(one, metric, tolerance, width)]
    admitted = [(sum(features.values()), one) for features, one in scored if satisfies(features, rules)]
    return max(admitted, key=lambda pair: pair[0])[1] if admitted else None


def _may_explain(one: Regression, metric: Regression, tolerance: int, width: int) -> bool:
    if one.is_share and one.size * _MOST_LEVERAGE < relative_size(metric):
        return False
    if one.causes and metric.causes:
        return one.causes[0].id in [cause.id for cause in metric.causes] and coincide(one, metric, tolerance)
    if one.is_gradual and metric.is_gradual:
        return coincide(one, metric, tolerance)
    # Any two steps in one window correlate, so it is their starts that must agree.
    return abs(one.started - metric.started) <= (
        tolerance if one.is_gradual or metric.is_gradual else _STEP_BINS * width
    )
