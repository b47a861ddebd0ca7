"""Chooses the representative of a group of duplicate regressions, and merges the others into it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.findings import Candidate, Stage, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats

# FBDetect §5.5.1: relative change, absolute change, rarity, and having a possible cause.
_WEIGHTS = (0.2, 0.6, 0.1, 0.1)


def importance(candidates: Sequence[Candidate]) -> Floats:
    """Return each candidate's ImportanceScore. The paper leaves the scaling open; each of our terms runs up to 1."""
    size, after = np.array([(candidate.size, candidate.after) for candidate in candidates]).T
    terms = [size / after, size / size.max(), 1 - after, [bool(candidate.causes) for candidate in candidates]]
    scores: Floats = np.dot(_WEIGHTS, terms)
    return scores


def by_importance(candidates: Sequence[Candidate]) -> list[Candidate]:
    return [candidates[index] for index in np.argsort(-importance(candidates), kind="stable")] if candidates else []


def fold(group: Sequence[Candidate], stage: Stage) -> list[Candidate]:
    """Return the group with its first member as the representative, which lists the others. Those are rejected."""
    first, *others = group
    merged = {name: size for member in group for name, size in member.with_merged.items() if name != first.subroutine}
    reason = f"it is part of the same regression as {split_frame(first.subroutine)[0]}"
    verdict = Verdict(stage, False, reason, {"subroutine": first.subroutine})
    return [replace(first, merged=merged), *(member.judged(verdict) for member in others)]
