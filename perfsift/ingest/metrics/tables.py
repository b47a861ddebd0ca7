"""Tables of metrics: a column of times, and one for each metric. They are read as benchmark results are."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from perfsift.errors import InputError
from perfsift.ingest.results import Reading, read_results
from perfsift.readings import Readings, joined


def read_table(path: Path, column: str, series_by: Sequence[str]) -> list[Readings]:
    """Rows of one series and second are averaged."""
    points = defaultdict[tuple[str, ...], list[tuple[int, float]]](list)
    for measured in read_results([path], Reading(metrics=[column], attributes=series_by)):
        for run, value in zip(measured.runs, measured.values.tolist(), strict=True):
            if run.time is None:
                raise InputError("a row has no time", "Give each row one, in a column named `time`.", str(path))
            if np.isfinite(value):
                points[tuple(run.attributes.get(key, "") for key in series_by)].append((run.time, value))
    return joined(_averaged(dict(zip(series_by, values, strict=True)), rows) for values, rows in points.items())


def _averaged(labels: dict[str, str], rows: Sequence[tuple[int, float]]) -> Readings:
    stamps, values = np.array(rows).T
    times, index, repeats = np.unique(stamps.astype(np.int64), return_inverse=True, return_counts=True)
    return Readings(labels, times, np.bincount(index, values) / repeats)
