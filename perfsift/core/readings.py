"""The points of a service metric, as sources give them and the store keeps them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints


@dataclass(frozen=True, eq=False)
class Readings:
    """One series of a metric, oldest first. A gap has no point."""

    labels: Mapping[str, str]
    times: Ints
    values: Floats

    def name(self, metric: str) -> str:
        """Such as `latency{endpoint=/cart}`."""
        pairs = ",".join(f"{key}={value}" for key, value in sorted(self.labels.items()))
        return f"{metric}{{{pairs}}}" if pairs else metric

    def between(self, start: int, end: int) -> Self:
        rows = slice(*np.searchsorted(self.times, [start, end]))
        return replace(self, times=self.times[rows], values=self.values[rows])


def joined(pieces: Iterable[Readings]) -> list[Readings]:
    """One series for each set of labels that has points. Where two pieces share a time, the later one holds."""
    groups = defaultdict(list)
    for piece in pieces:
        if len(piece.times):
            groups[tuple(sorted(piece.labels.items()))].append(piece)
    series = []
    for labels, group in sorted(groups.items()):
        times, rows = np.unique(np.concatenate([piece.times for piece in group[::-1]]), return_index=True)
        series.append(Readings(dict(labels), times, np.concatenate([piece.values for piece in group[::-1]])[rows]))
    return series
