"""How alike two regressions are, by the features of FBDetect §5.5.2 and by their cause."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import sqrt

import numpy as np

from perfsift.config.scans import MergeRule
from perfsift.core.causes import LEAST_SUPPORT
from perfsift.core.findings import Finding

_LEAST_COMMON_BINS = 8


def similarities(source: Finding, group: Sequence[Finding]) -> dict[str, float]:
    """Return how alike a finding and a group are, from 0 to 1, under the name of each feature of a `MergeRule`."""
    return {
        "correlation": max(_correlation(source, other) for other in group),
        "name": max(_name_cosine(source.subroutine, other.subroutine) for other in group),
        "stacks": stack_overlap(source, group),
        "cause": max(_same_cause(source, other) for other in group),
    }


def satisfies(features: dict[str, float], rules: Iterable[MergeRule]) -> bool:
    """Return whether the features reach every minimum of at least one rule."""
    return any(all(features[name] >= least for name, least in rule if least is not None) for rule in rules)


def _correlation(first: Finding, second: Finding) -> float:
    """Return Pearson's correlation of two findings' series over their common bins; 0 if negative or unknown."""
    _, in_first, in_second = np.intersect1d(first.trace.times, second.trace.times, return_indices=True)
    values = np.array(first.trace.values)[in_first], np.array(second.trace.values)[in_second]
    if len(in_first) < _LEAST_COMMON_BINS or not all(map(np.ptp, values)):
        return 0.0
    return max(float(np.corrcoef(*values)[0, 1]), 0)


def _name_cosine(first: str, second: str) -> float:
    """Return the cosine similarity of two names' counts of character bigrams and trigrams."""
    grams, other_grams = (
        Counter(text[at : at + n] for n in (2, 3) for at in range(len(text) - n + 1)) for text in (first, second)
    )
    norms = sqrt(sum(n * n for n in grams.values()) * sum(n * n for n in other_grams.values()))
    return sum(n * other_grams[gram] for gram, n in grams.items()) / norms if norms else 0.0


def stack_overlap(source: Finding, group: Sequence[Finding]) -> float:
    """Return the weighted overlap coefficient of the stacks that grew: the common growth over the smaller total."""
    in_source = {growth.stack: growth.after - growth.before for growth in source.growth if growth.after > growth.before}
    in_group = {
        growth.stack: growth.after - growth.before
        for other in group
        for growth in other.growth
        if growth.after > growth.before
    }
    common = sum(min(in_source[stack], in_group[stack]) for stack in in_source if stack in in_group)
    return common / min(sum(in_source.values()), sum(in_group.values())) if common else 0.0


def _same_cause(first: Finding, second: Finding) -> float:
    """Return the probability that both have the same cause: the product of its scores, if both rank it first."""
    if not first.causes or not second.causes or first.causes[0].id != second.causes[0].id:
        return 0.0
    cause, other_cause = first.causes[0], second.causes[0]
    return cause.score * other_cause.score if max(cause.support, other_cause.support) >= LEAST_SUPPORT else 0.0
