"""Names the change behind a rise in an amount, or says that nothing was released.

Waits also rise when something else gets slow. So unlike for CPU time, only a change that arrived with the rise counts.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from perfsift.core.causes import Touch
from perfsift.core.findings import Candidate
from perfsift.core.frames import same_file, split_frame
from perfsift.core.model import Change, Ints
from perfsift.detect.amounts.rises import Rise
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence

_PUNCTUAL_BINS = 3


def punctual(changes: Sequence[Change], found: Candidate, width: int, worked: Ints) -> list[Change]:
    """Return the changes that were released as it began, and the commits whose release is not on record.

    Only the bins in which the service `worked` count, since a release shows nothing while it is starting up.
    """
    start = worked[worked < found.started][-_PUNCTUAL_BINS:].min(initial=found.started - _PUNCTUAL_BINS * width)
    end = found.settled + _PUNCTUAL_BINS * width
    return [change for change in changes if change.time <= end and (change.time >= start or not change.deployed)]


def with_causes(rise: Rise, changes: Sequence[Change]) -> Rise:
    """Return the rise with its likeliest causes, and in the function that the likeliest has edited, if one."""
    found = rise.candidate
    touches = find_touches(changes, found.grown_frames)
    # More calls, or calls in another order, are the doing of a caller. A diff tells which.
    path, edited = found.growth[0].stack, {touch.frame for touch in touches}
    path = path[: path.index(found.subroutine) + 1]
    if found.subroutine not in edited and not rise.is_at_a_lock:
        for caller, callee in reversed(list(pairwise(path))):
            if caller in edited and (callee == found.subroutine or _is_called(caller, callee, touches)):
                found = replace(found, subroutine=caller, callee=callee, part="call")
                break
    found = rank_by_evidence(found, changes, touches)
    if rise.is_at_a_lock and not found.causes:
        found = _by_holder(found, changes)
    return replace(rise, candidate=found)


def _is_called(caller: str, callee: str, touches: Sequence[Touch]) -> bool:
    return any(touch.frame == caller and touch.calls(callee) for touch in touches)


def _by_holder(found: Candidate, changes: Sequence[Change]) -> Candidate:
    """Rank the changes to the waiter's file, which is where the lock's other users mostly are."""
    name, file = split_frame(found.subroutine)
    edits = {change.id: edit for change in changes for edit in change.edits if same_file(edit.file, file)}
    found = rank_by_evidence(found, [change for change in changes if change.id in edits], [], blind=True)
    reason = "It changes {}, which may hold the lock that {} waits for."
    causes = (
        replace(cause, reason=reason.format(edits[cause.id].name, name), files=(edits[cause.id].file,))
        for cause in found.causes
    )
    return replace(found, causes=tuple(causes))
