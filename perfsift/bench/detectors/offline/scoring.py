"""Precision, recall and F1 against people's labels, as the Mozilla study (§4.5) takes them from van den Burg."""

from collections.abc import Collection, Sequence
from statistics import fmean

from perfsift.bench.detectors.interface import Score


def matched(truth: Collection[int], found: Collection[int], margin: int) -> int:
    """How many true changes have a found one of their own within `margin`."""
    free, hits = set(found), 0
    for point in sorted(truth):
        if near := [other for other in free if abs(other - point) <= margin]:
            free.remove(min(near, key=lambda other: (abs(other - point), other)))
            hits += 1
    return hits


def score(labels: Sequence[Collection[int]], found: Collection[int], margin: int) -> Score:
    """`labels` has each annotator's changes. Row 0 counts as one for everybody, so that "none" can be scored."""
    annotators, found = [{0, *own} for own in labels], {0, *found}
    precision = matched(set().union(*annotators), found, margin) / len(found)
    recall = fmean(matched(own, found, margin) / len(own) for own in annotators)
    return Score(precision, recall, 2 * precision * recall / (precision + recall))


def mean(scores: Sequence[Score]) -> Score:
    return Score(*(fmean(getattr(one, name) for one in scores) for name in ("precision", "recall", "f1")))
