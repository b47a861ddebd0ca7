"""Turns what a release's check found in waits or memory into early warnings, which read as a scan's reports do."""

from collections.abc import Sequence
from dataclasses import replace

from perfsift.core.findings import Growth
from perfsift.core.releases import ReleaseCheck, ReleaseDifference
from perfsift.core.requests import ENDPOINT, endpoint_name, endpoint_of
from perfsift.regressions.regression import Regression


def in_its_unit(regression: Regression, found: ReleaseDifference) -> Regression:
    """Return the regression, whose figures are shares of the control's total, in the unit of the difference."""
    scale, labels = found.scale, dict(regression.labels)
    is_by_endpoint = regression.measure.type not in ("memory", "heap")
    if is_by_endpoint and found.growth and (endpoint := endpoint_of(found.growth[0].stack)):
        labels[ENDPOINT] = endpoint_name(endpoint)
    return replace(
        regression,
        measure=replace(regression.measure, unit=found.unit),
        labels=labels,
        before=scale * regression.before,
        after=scale * regression.after,
        error=scale * regression.error,
        cost=None,  # the levels say the same
        notes=found.notes,
        growth=tuple(Growth(row.stack, scale * row.before, scale * row.after) for row in found.growth),
        trace=replace(regression.trace, values=tuple(scale * value for value in regression.trace.values)),
    )


def other_side(check: ReleaseCheck, found: ReleaseDifference, known: Sequence[Regression]) -> Regression | None:
    """Return the regression under which another type's check has reported the same change, if one has."""
    for other in known:
        if other.release != check.revision or other.measure.type == check.type or not other.status.needs_attention:
            continue
        is_same_cause = bool(found.causes and other.causes and found.causes[0].id == other.causes[0].id)
        is_on_path = any(other.subroutine in row.stack for row in found.growth)
        if other.subroutine == found.subroutine or (is_same_cause and is_on_path):
            return other
    return None
