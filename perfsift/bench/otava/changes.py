"""A test's runs, and the changes in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.detectors.hunter import Comparison, Hunter, compare
from perfsift.bench.measurements import Measurements, Run
from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.detect.interface import Detector


@dataclass(frozen=True, eq=False)
class History:
    """The runs stand in the order of their source. A gap is NaN."""

    times: Sequence[float]
    values: Mapping[str, Floats]
    directions: Mapping[str, int]
    attributes: Mapping[str, Sequence[Any]]

    def last(self, count: int | None) -> Self:
        part = slice(-count if count else None, None)
        values = {name: column[part] for name, column in self.values.items()}
        attributes = {name: column[part] for name, column in self.attributes.items()}
        return replace(self, times=self.times[part], values=values, attributes=attributes)

    def attributes_at(self, index: int) -> dict[str, Any]:
        return {name: column[index] for name, column in self.attributes.items()}

    def series(self) -> list[Measurements]:
        runs = [Run()] * len(self.times)
        return [
            Measurements("", name, column, runs, higher_is_better=self.directions[name] > 0)
            for name, column in self.values.items()
        ]

    def filled(self, metric: str) -> Floats:
        """Return a metric's values forward-filled as Otava does. A leading gap takes the first value."""
        known = np.flatnonzero(np.isfinite(values := self.values[metric]))
        if not len(known):
            return values[:0]
        return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]]


@dataclass(frozen=True)
class Change:
    metric: str
    direction: int
    sides: Comparison

    @property
    def forward_percent(self) -> float:
        return _percent(self.sides.mean_before, self.sides.mean_after)

    @property
    def backward_percent(self) -> float:
        return _percent(self.sides.mean_after, self.sides.mean_before)

    @property
    def is_regression(self) -> bool:
        return self.direction * (self.sides.mean_after - self.sides.mean_before) < 0


@dataclass(frozen=True)
class Findings:
    history: History
    changes: Sequence[Change]

    def by_run(self) -> dict[int, list[Change]]:
        groups: dict[int, list[Change]] = {}
        for change in sorted(self.changes, key=lambda change: change.sides.index):
            groups.setdefault(change.sides.index, []).append(change)
        return groups


def find_changes(history: History, detector: Detector, least_magnitude: float = 0) -> Findings:
    """Return each metric's changes of at least `least_magnitude`, with the figures that Otava reports."""
    changes = [
        Change(metric, history.directions[metric], sides)
        for metric in history.values
        for sides in _comparisons(history, metric, detector)
        if sides.magnitude >= least_magnitude
    ]
    return Findings(history, changes)


def _comparisons(history: History, metric: str, detector: Detector) -> list[Comparison]:
    values = history.filled(metric)
    if isinstance(detector, Hunter):
        return detector.comparisons(values)
    analysis = analyze(Measurements("", "", history.values[metric], [Run()] * len(history.times)), detector)
    if analysis.problem and len(values) > getattr(detector, "most_points", len(values)):
        raise InputError(analysis.problem, "Choose fewer runs with --last.", metric)
    edges = [0, *(shift.point.index for shift in analysis.shifts), len(values)]
    return [compare(values, *edges[at : at + 3]) for at in range(len(edges) - 2)]


def _percent(start: float, end: float) -> float:
    return (end / start - 1) * 100 if start else 0.0
