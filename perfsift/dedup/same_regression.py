"""Recognises a regression that an earlier scan reported: windows overlap, and several scans watch one service."""

from collections.abc import Sequence
from dataclasses import replace

from perfsift.core.causes import LEAST_SUPPORT
from perfsift.core.findings import Candidate, Finding, Verdict
from perfsift.core.units import format_time
from perfsift.regressions.regression import Regression

# In tolerances: how long after a canary the rest of the fleet may follow, and how long a creep may seem to pause.
_ROLL_OUT, _PAUSE = 4, 24


def coincide(first: Finding, second: Finding, tolerance: int) -> bool:
    """Return whether two rises overlap in time, from start to settling, give or take `tolerance` seconds."""
    return first.started - tolerance <= second.settled and second.started - tolerance <= first.settled


def follows(candidate: Candidate, leader: Finding) -> bool:
    """Return whether a rise is taken for a side effect of a larger one at its time, which has a cause.

    That holds for library code and the garbage collector without a cause of their own: a new middleware, say, also
    costs time in the framework's tasks, whose stacks do not show it.
    """
    has_no_cause = candidate.support < min(LEAST_SUPPORT, leader.support)
    return candidate.foreign and has_no_cause and candidate.size < leader.size


def merge_repeats(candidate: Candidate, known: Sequence[Regression], tolerance: int) -> Candidate:
    """Return the candidate, rejected and linked to the `known` regression that it repeats, if there is one.

    `tolerance` is how far apart, in seconds, two estimates of one start may lie.
    """
    same = [old for old in known if _is_part_of(candidate, old)]
    same = [old for old in same if _continues(candidate, old, tolerance)]
    if not same:
        return candidate
    earlier = min(same, key=lambda old: abs(old.started - candidate.started))
    reason = f"it was already reported on {format_time(earlier.life.reported)} as {earlier.id}"
    return replace(candidate, regression_id=earlier.id).judged(Verdict("same-regression", False, reason))


def _is_part_of(candidate: Candidate, earlier: Regression) -> bool:
    if candidate.subroutine in (earlier.subroutine, *earlier.merged):
        return True
    return follows(candidate, earlier) and any(candidate.subroutine in growth.stack for growth in earlier.growth)


def _continues(candidate: Candidate, earlier: Regression, tolerance: int) -> bool:
    """Return whether a rise is an earlier regression of the same subroutine, seen again.

    It is if they have the same cause or, without a cause of its own, if it overlaps or soon follows the earlier one.
    """
    if earlier.life.recovered is not None and candidate.started >= earlier.life.recovered:
        return False
    cause = candidate.causes[0] if candidate.support >= LEAST_SUPPORT else None
    if cause and cause.id in [first.id for first in earlier.causes[:1]]:
        return True
    if cause and candidate.subroutine != earlier.subroutine and earlier.causes:  # it was merged in error
        return False
    if cause and candidate.settled - candidate.started <= tolerance:  # a step with a cause of its own
        return abs(candidate.started - earlier.started) <= tolerance
    is_tail = 0 <= candidate.started - earlier.settled <= (_PAUSE if earlier.is_gradual else _ROLL_OUT) * tolerance
    return coincide(candidate, earlier, tolerance) or is_tail
