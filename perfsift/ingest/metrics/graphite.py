"""Graphite's render and events APIs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perfsift.core.model import Floats, Ints
from perfsift.ingest.metrics.endpoint import Endpoint


class Target(NamedTuple):
    """The points of one series, oldest first. Gaps are left out."""

    name: str
    times: Ints
    values: Floats
    step: int = 0  # between its points and gaps, where it has two


class Graphite:
    """Spans are in epoch seconds. They include their start, and not their end."""

    def __init__(self, url: str, headers: Mapping[str, str] | None = None) -> None:
        self._endpoint = Endpoint("Graphite", url, headers or {})

    def series(self, targets: Sequence[str], start: int, end: int) -> list[Target]:
        """A target may hold wildcards and functions. One that matches nothing gives no series."""
        # Graphite leaves out the point at `from`.
        parameters = {"target": list(targets), "format": "json", "from": start - 1, "until": end}
        with self._endpoint.answer("render", parameters) as answer:
            return [_target(target, start, end) for target in _listed(answer)]

    def events(self, tags: Sequence[str], start: int, end: int) -> list[dict[str, Any]]:
        """The events with all of these tags, each with Graphite's `what`, `when`, `tags` and `data`."""
        parameters = {"tags": " ".join(tags), "from": start, "until": end, "set": "intersection"}
        with self._endpoint.answer("events/get_data", parameters) as answer:
            return [dict(event) for event in _listed(answer)]


def _listed(answer: Any) -> list[Any]:
    if not isinstance(answer, list):
        raise TypeError
    return answer


def _target(given: Any, start: int, end: int) -> Target:
    values, times = np.array(given["datapoints"], float).reshape(len(given["datapoints"]), 2).T
    rows = np.flatnonzero(np.isfinite(values) & (times >= start) & (times < end))
    rows = rows[np.argsort(times[rows], kind="stable")]
    step = int(min(np.diff(np.unique(times)), default=0))
    return Target(str(given["target"]), times[rows].astype(np.int64), values[rows], step)
