"""Recognises a regression that an earlier scan reported: windows overlap, and several scans watch one service."""

from collections.abc import Sequence
from dataclasses import replace

from perfsift.core.findings import LEAST_SUPPORT, Candidate, Regression, Verdict
from perfsift.core.units import format_time

# In tolerances: how long after a canary the rest of the fleet may follow, and how long a creep may seem to pause.
_ROLL_OUT, _PAUSE = 4, 24


def coincide(one: Candidate | Regression, other: Candidate | Regression, tolerance: int) -> bool:
    return one.started - tolerance <= other.settled and other.started - tolerance <= one.settled


def merge_repeats(candidate: Candidate, known: Sequence[Regression], tolerance: int) -> Candidate:
    """`tolerance` is how far apart, in seconds, two estimates of one start may lie."""
    same = [one for one in known if candidate.subroutine in (one.subroutine, *one.merged)]
    same = [one for one in same if _continues(candidate, one, tolerance)]
    if not same:
        return candidate
    earlier = min(same, key=lambda one: abs(one.started - candidate.started))
    reason = f"it was reported on {format_time(earlier.reported)} as {earlier.id}"
    return replace(candidate, regression_id=earlier.id).judged(Verdict("same-regression", False, reason))


def _continues(candidate: Candidate, earlier: Regression, tolerance: int) -> bool:
    if earlier.recovered is not None and candidate.started >= earlier.recovered:
        return False
    cause = candidate.causes[0] if candidate.support >= LEAST_SUPPORT else None
    if cause and cause.id in [one.id for one in earlier.causes[:1]]:
        return True
    if cause and candidate.subroutine != earlier.subroutine and earlier.causes:  # it was merged in error
        return False
    if cause and candidate.settled - candidate.started <= tolerance:  # a step with a cause of its own
        return abs(candidate.started - earlier.started) <= tolerance
    is_tail = 0 <= candidate.started - earlier.settled <= (_PAUSE if earlier.is_gradual else _ROLL_OUT) * tolerance
    return coincide(candidate, earlier, tolerance) or is_tail
