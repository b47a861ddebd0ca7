"""Scores detectors on labelled series, and searches their settings (the Mozilla study, §4.6)."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.analysis.records import Evaluation, Labelled, Score, Search
from perfsift.bench.detectors import registry
from perfsift.bench.detectors.settings import Grid
from perfsift.bench.formats import Reading, read_results
from perfsift.bench.formats.labelled import read_labels
from perfsift.core.errors import InputError
from perfsift.core.units import counted
from perfsift.detect.interface import ChangePoint, Detector

MARGIN = 5  # runs by which a change may be off, as in the Mozilla study
MAX_COMBINATIONS = 10_000

log = logging.getLogger(__name__)


def read_labelled(path: Path, reading: Reading | None = None) -> list[Labelled]:
    """Return the series that a labels file names. `path` is that file, or the folder with `labels.json`."""
    cases = []
    for file, labels in read_labels(path):
        series, *others = read_results([file], reading)
        if others:
            raise InputError("it has several series, and labels are for one", "Choose it with --metric.", str(file))
        if (last := max((index for marked in labels for index in marked), default=0)) >= max(len(series.values), 1):
            cause = f"it has {len(series.values):,} runs, and a label at {last:,}"
            raise InputError(cause, "A label is the first row of the new level, counted from 0.", str(file))
        cases.append(Labelled(series, labels))
    return cases


def evaluate(
    method: str, detector: Detector, cases: Sequence[Labelled], margin: int | None, online: bool = False
) -> Evaluation:
    """Return a detector's scores.

    A series that is too short or too long for it counts as one where it found nothing.
    """
    settings = registry.settings_of(detector)
    analyses = [analyze(case.series, detector) for case in cases]
    found = [[shift.point for shift in analysis.shifts] for analysis in analyses]
    unjudged = sum(bool(analysis.problem) for analysis in analyses)
    if online:
        return _by_alarms(method, settings, cases, found, margin, unjudged)
    margin = MARGIN if margin is None else margin
    each = [
        score(case.labels, [point.index for point in points], margin) for case, points in zip(cases, found, strict=True)
    ]
    return Evaluation(method, settings, margin, mean(each), each, unjudged)


def _by_alarms(
    method: str,
    settings: Mapping[str, object],
    cases: Sequence[Labelled],
    found: Sequence[Sequence[ChangePoint]],
    margin: int | None,
    unjudged: int,
) -> Evaluation:
    """Return pooled online scores, as in the Delft thesis: an alarm must come within `margin` runs after a change."""
    from perfsift.detect.online.scoring import LENIENCY, score_alarms

    margin = LENIENCY if margin is None else margin
    tallies = []
    for case, points in zip(cases, found, strict=True):
        alarms = [point.detected for point in points if point.detected is not None]
        first, *others = (score_alarms(marked, alarms, len(case.series.values), margin) for marked in case.labels)
        tallies.append(sum(others, first))
    whole = sum(tallies[1:], tallies[0])
    overall, *each = (Score(tally.precision, tally.recall, tally.f1) for tally in (whole, *tallies))
    return Evaluation(method, settings, margin, overall, each, unjudged, whole.delay, whole.run_length)


def trials(method: str, fixed: Mapping[str, object], tried: Grid) -> list[Detector]:
    """Return a detector for each valid combination of the values in `tried`, or else of the method's own grid."""
    grid = tried or {key: values for key, values in registry.grid(method).items() if key not in fixed}
    if (count := math.prod(map(len, grid.values()))) > MAX_COMBINATIONS:
        raise InputError(f"that makes {count:,} combinations", f"Try at most {MAX_COMBINATIONS:,}.")
    accepted, refusals = [], []
    for values in product(*grid.values()):
        settings = {**fixed, **dict(zip(grid, values, strict=True))}
        try:
            accepted.append(registry.create(method, settings))
        except InputError as error:
            refusals.append(error)
    if not accepted:
        raise refusals[0]
    if refusals:
        log.warning("%s left out: %s.", counted(len(refusals), "combination"), refusals[0].cause)
    return accepted


def summarise(evaluations: Sequence[Evaluation]) -> Search:
    """Return a grid search's best settings with their leave-one-out F1, since the in-sample F1 is too high."""
    scores = np.array([[result.f1 for result in evaluation.each] for evaluation in evaluations])
    chosen_without = (scores.sum(axis=1, keepdims=True) - scores).argmax(axis=0)
    held_out = float(scores[chosen_without, np.arange(scores.shape[1])].mean()) if scores.shape[1] > 1 else None
    best = max(evaluations, key=lambda evaluation: evaluation.overall.f1)
    return Search(len(evaluations), best, held_out, float(scores.max(axis=0).mean()))


def matched(truth: Collection[int], found: Collection[int], margin: int) -> int:
    """Return how many true changes match a found one within `margin`. Each found change matches once."""
    free, hits = set(found), 0
    for point in sorted(truth):
        if near := [other for other in free if abs(other - point) <= margin]:
            free.remove(min(near, key=lambda other: (abs(other - point), other)))
            hits += 1
    return hits


def score(labels: Sequence[Collection[int]], found: Collection[int], margin: int) -> Score:
    """Return precision, recall and F1 against each annotator's `labels` (van den Burg and Williams, 2020).

    Row 0 counts as a change for everybody, so that a series without any can be scored.
    """
    annotators, found = [{0, *marked} for marked in labels], {0, *found}
    precision = matched(set().union(*annotators), found, margin) / len(found)
    recall = fmean(matched(marked, found, margin) / len(marked) for marked in annotators)
    return Score(precision, recall, 2 * precision * recall / (precision + recall))


def mean(scores: Sequence[Score]) -> Score:
    return Score(*(fmean(getattr(result, name) for result in scores) for name in ("precision", "recall", "f1")))
