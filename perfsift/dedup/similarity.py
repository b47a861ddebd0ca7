"""How alike two regressions are, by the features of FBDetect §5.5.2 and by their cause."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import sqrt

import numpy as np

from perfsift.config.scans import MergeRule
from perfsift.core.findings import LEAST_SUPPORT, Candidate, Regression

Finding = Candidate | Regression
_LEAST_COMMON_BINS = 8


def similarities(source: Finding, group: Sequence[Finding]) -> dict[str, float]:
    """Each feature from 0 to 1, named as in a `MergeRule`."""
    return {
        "correlation": max(_correlation(source, other) for other in group),
        "name": max(_name_cosine(source.subroutine, other.subroutine) for other in group),
        "stacks": stack_overlap(source, group),
        "cause": max(_same_cause(source, other) for other in group),
    }


def satisfies(features: dict[str, float], rules: Iterable[MergeRule]) -> bool:
    return any(all(features[name] >= least for name, least in rule if least is not None) for rule in rules)


def _correlation(one: Finding, other: Finding) -> float:
    _, mine, theirs = np.intersect1d(one.trace.times, other.trace.times, return_indices=True)
    values = np.array(one.trace.values)[mine], np.array(other.trace.values)[theirs]
    if len(mine) < _LEAST_COMMON_BINS or not all(map(np.ptp, values)):
        return 0.0
    return max(float(np.corrcoef(*values)[0, 1]), 0)


def _name_cosine(one: str, other: str) -> float:
    mine, theirs = (
        Counter(text[at : at + n] for n in (2, 3) for at in range(len(text) - n + 1)) for text in (one, other)
    )
    norms = sqrt(sum(n * n for n in mine.values()) * sum(n * n for n in theirs.values()))
    return sum(n * theirs[gram] for gram, n in mine.items()) / norms if norms else 0.0


def stack_overlap(source: Finding, group: Sequence[Finding]) -> float:
    """The growth that the two have in common, as a part of the smaller."""
    mine = {one.stack: one.after - one.before for one in source.growth if one.after > one.before}
    theirs = {one.stack: one.after - one.before for other in group for one in other.growth if one.after > one.before}
    common = sum(min(mine[stack], theirs[stack]) for stack in mine if stack in theirs)
    return common / min(sum(mine.values()), sum(theirs.values())) if common else 0.0


def _same_cause(one: Finding, other: Finding) -> float:
    """The chance that both have the cause that each ranks first."""
    if not one.causes or not other.causes or one.causes[0].id != other.causes[0].id:
        return 0.0
    mine, theirs = one.causes[0], other.causes[0]
    return mine.score * theirs.score if max(mine.support, theirs.support) >= LEAST_SUPPORT else 0.0
