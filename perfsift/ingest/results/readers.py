"""From the files that a user names to series."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from perfsift.ingest.results.reading import Reading
from perfsift.ingest.source import Source
from perfsift.measurements import Measurements, Run


def read_results(paths: Sequence[Path | str], reading: Reading | None = None) -> list[Measurements]:
    series = []
    for path in paths:
        header, *rows = csv.reader(Source.read(path).lines())
        commit = header.index("commit") if "commit" in header else None
        runs = [Run(row[0], revision=None if commit is None else row[commit]) for row in rows]
        for column, name in enumerate(header):
            if name not in ("run", "build", "time", "commit"):
                values = np.array([float(row[column] or "nan") for row in rows])
                series.append(Measurements(str(path), name, values, runs))
    return series
