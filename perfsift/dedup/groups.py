"""Chooses who speaks for a group of regressions, and folds the others into it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.findings import Candidate, Stage, Verdict
from perfsift.core.frames import split_frame
from perfsift.core.model import Floats

# FBDetect §5.5.1: relative change, absolute change, rarity, and having a possible cause.
_WEIGHTS = (0.2, 0.6, 0.1, 0.1)


def importance(candidates: Sequence[Candidate]) -> Floats:
    """The paper's ImportanceScore. It does not say how the changes are scaled; we scale each to run up to 1."""
    size, after = np.array([(one.size, one.after) for one in candidates]).T
    terms = [size / after, size / size.max(), 1 - after, [bool(one.causes) for one in candidates]]
    scores: Floats = np.dot(_WEIGHTS, terms)
    return scores


def by_importance(candidates: Sequence[Candidate]) -> list[Candidate]:
    return [candidates[index] for index in np.argsort(-importance(candidates), kind="stable")] if candidates else []


def fold(group: Sequence[Candidate], stage: Stage) -> list[Candidate]:
    """The first of the group, which now lists the others; and the others, rejected in its favour."""
    first, *others = group
    merged = {name: size for one in group for name, size in one.with_merged.items() if name != first.subroutine}
    reason = f"it is one regression with {split_frame(first.subroutine)[0]}"
    verdict = Verdict(stage, False, reason, {"subroutine": first.subroutine})
    return [replace(first, merged=merged), *(one.judged(verdict) for one in others)]
