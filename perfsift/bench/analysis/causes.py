"""Ranks the commits that may have caused a benchmark's shift. Without stacks, there is only its name to go by."""

import logging
import math
from collections.abc import Collection, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from perfsift.bench.analysis.records import Analysis, Shift
from perfsift.bench.measurements import Measurements
from perfsift.core.causes import Cause
from perfsift.core.model import Change
from perfsift.rootcause.changelog import rolled_back
from perfsift.rootcause.commit_reader import CommitReader
from perfsift.rootcause.git import Repository

MAX_COMMITS = 1000  # of one range

log = logging.getLogger(__name__)
MAX_CAUSES = 3

# How much likelier than not a commit is to be the cause, where one that changes unrelated code is 1.
_NO_CODE, _WORDS_MATCH = 0.01, 60.0
_OFF_ESTIMATE = 0.2  # not between the two likeliest runs, and yet within the range
_UNKNOWN_CAUSE = 0.05  # such as the machine
_LEAST_LISTED = 0.02


def with_causes(analyses: Sequence[Analysis], repo: Path) -> list[Analysis]:
    """Return the analyses with ranked causes on each shift whose runs name commits that the repository has."""
    with closing(Repository(repo)) as repository:
        reader, commits = CommitReader(repository), cache(repository.commits)
        named = (
            analysis.series.runs[row].revision
            for analysis in analyses
            for shift in analysis.shifts
            for row in _rows(analysis.series, shift)
        )
        known = repository.resolve(revision for revision in named if revision)

        def with_suspects(series: Measurements, shift: Shift) -> Shift:
            good, before, after, bad = (known.get(series.runs[row].revision or "") for row in _rows(series, shift))
            if not good or not bad:
                return shift
            is_rollback = not commits(bad, good)  # the newer run is of an older revision
            if is_rollback:
                good, before, after, bad = bad, after, before, good
            if len(suspects := commits(bad, good)) > MAX_COMMITS:
                log.warning("%s: %s commits lie between two runs, too many to rank.", series.metric, len(suspects))
                return shift
            likeliest = {commit.id for commit in commits(after or bad, before or good)}
            changes = list(reader.read(suspects).values())
            changes = [rolled_back(change) for change in changes] if is_rollback else changes
            return replace(shift, causes=rank_for_benchmark(series.metric, changes, likeliest))

        return [
            replace(analysis, shifts=[with_suspects(analysis.series, shift) for shift in analysis.shifts])
            for analysis in analyses
        ]


def _rows(series: Measurements, shift: Shift) -> tuple[int, int, int, int]:
    """Return the last run that is surely old, the measured runs around the change, and the first that is surely new."""
    earlier = range(shift.point.index - 1, shift.span[0], -1)
    before = next((row for row in earlier if math.isfinite(series.values[row])), shift.span[0])
    return shift.span[0], before, shift.point.index, shift.span[1]


def rank_for_benchmark(metric: str, changes: Sequence[Change], likeliest: Collection[str]) -> tuple[Cause, ...]:
    """Return the likeliest causes, weighted by the text similarity of each change to the benchmark's name.

    `likeliest` are the commits between the two runs around the change's estimated position.
    """
    similarity = np.zeros(len(changes))
    if len(changes) > 1:
        from perfsift.rootcause.factors import text_similarity  # loads scikit-learn

        similarity = text_similarity(metric, [_with_names(change) for change in changes])
    weights = [
        (1 + _WORDS_MATCH * text) * (1 if change.files else _NO_CODE) * (1 if change.id in likeliest else _OFF_ESTIMATE)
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
    return tuple(sorted(causes, key=lambda cause: -cause.score)[:MAX_CAUSES])


def _with_names(change: Change) -> Change:
    """Return the change with the names of its functions and files added to its description."""
    names = dict.fromkeys([*(edit.name for edit in change.edits), *change.files])
    return replace(change, description="\n".join([change.description, *names]))


def _reason(change: Change, metric: str, matches: bool, commits: int) -> str:
    place = "the only commit" if commits == 1 else f"one of {commits:,} commits"
    if not change.files:
        return f"It is {place} in the range, but it changes only comments, documents or tests."
    return f"It is {place} in the range" + (f", and its words or code match {metric}." if matches else ".")
