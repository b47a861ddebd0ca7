"""PairwiseDedup (FBDetect §5.5.2): each regression joins the most similar group that a rule admits it to."""

from collections.abc import Sequence
from dataclasses import replace

from perfsift.config.scans import MergeRule
from perfsift.core.causes import LEAST_SUPPORT
from perfsift.core.findings import Candidate, Stage, Verdict
from perfsift.core.frames import split_frame
from perfsift.dedup.groups import by_importance, fold
from perfsift.dedup.same_regression import coincide, follows
from perfsift.dedup.similarity import satisfies, similarities
from perfsift.regressions.regression import Regression


def merge_pairwise(
    candidates: Sequence[Candidate],
    known: Sequence[Regression],
    rules: Sequence[MergeRule],
    tolerance: int,
    stage: Stage = "pairwise",
) -> list[Candidate]:
    """Return all candidates, with those rejected that duplicate another candidate or a `known` regression.

    It is greedy clustering in order of importance. A candidate joins the most similar group that overlaps it in time,
    within `tolerance` seconds, and that satisfies a rule, is led by the same subroutine, or is one that it `follows`.
    """
    groups: list[list[Candidate | Regression]] = [[regression] for regression in known]
    # A subroutine that the cause edited represents its group, rather than one that only runs below the edit.
    for candidate in sorted(by_importance(candidates), key=lambda member: member.support < LEAST_SUPPORT):
        near = [group for group in groups if any(coincide(candidate, member, tolerance) for member in group)]
        scored = [(similarities(candidate, group), group) for group in near]
        admitted = [
            (sum(features.values()), group)
            for features, group in scored
            if satisfies(features, rules) or group[0].subroutine == candidate.subroutine or follows(candidate, group[0])
        ]
        if admitted:
            max(admitted, key=lambda pair: pair[0])[1].append(candidate)
        else:
            groups.append([candidate])

    merged = []
    for first, *rest in groups:
        others = [member for member in rest if isinstance(member, Candidate)]
        if isinstance(first, Candidate):
            merged += fold([first, *others], stage)
        else:
            reason = f"it is part of the same regression as {split_frame(first.subroutine)[0]}, reported as {first.id}"
            merged += [
                replace(member, regression_id=first.id).judged(Verdict(stage, False, reason)) for member in others
            ]
    return merged
