"""Ranks the commits between two runs of a benchmark. There are no stacks to go by, only the benchmark's name."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from perfsift.core.findings import Cause
from perfsift.core.model import Change

MOST_CAUSES = 3

# How much likelier than not a commit is to be the cause, where one that changes unrelated code is 1.
_NO_CODE, _WORDS_MATCH = 0.01, 60.0
_BESIDE = 0.2  # not between the two likeliest runs, and yet within the range
_UNKNOWN_CAUSE = 0.05  # such as the machine
_LEAST_LISTED = 0.02


def rank_for_benchmark(metric: str, changes: Sequence[Change], likeliest: Collection[str]) -> tuple[Cause, ...]:
    """`likeliest` are the commits between the runs on either side of the change's estimated place."""
    similarity = np.zeros(len(changes))
    if len(changes) > 1:
        from perfsift.rootcause.factors import text_similarity  # loads scikit-learn

        similarity = text_similarity(metric, [_with_names(change) for change in changes])
    weights = [
        (1 + _WORDS_MATCH * text) * (1 if change.files else _NO_CODE) * (1 if change.id in likeliest else _BESIDE)
        for change, text in zip(changes, similarity.tolist(), strict=True)
    ]
    whole = sum(weights) + _UNKNOWN_CAUSE
    causes = [
        Cause(
            change.id,
            change.kind,
            change.title,
            weight / whole,
            min(weight, 1),
            _reason(change, metric, bool(text > 0), len(changes)),
            change.time,
            change.author,
            change.files,
            rolled_back=change.rolled_back,
        )
        for change, weight, text in zip(changes, weights, similarity, strict=True)
        if weight / whole >= _LEAST_LISTED
    ]
    return tuple(sorted(causes, key=lambda cause: -cause.score)[:MOST_CAUSES])


def _with_names(change: Change) -> Change:
    names = dict.fromkeys([*(edit.name for edit in change.edits), *change.files])
    return replace(change, description="\n".join([change.description, *names]))


def _reason(change: Change, metric: str, matches: bool, commits: int) -> str:
    place = "the only commit" if commits == 1 else f"one of {commits:,} commits"
    if not change.files:
        return f"It is {place} in the range, but it changes only comments, documents or tests."
    return f"It is {place} in the range" + (f", and its words or code match {metric}." if matches else ".")
