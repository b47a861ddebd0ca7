"""The points of service metrics: a Parquet file for each stretch of time, with a row for each series."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from perfsift.config.metrics import Metric
from perfsift.readings import Readings, joined
from perfsift.store.folders import Folder, UnreadableFileError
from perfsift.store.samples import Store

_STEPS_IN_A_FILE = 1440  # a day, at the usual step
_LABELS, _TIMES = pa.map_(pa.string(), pa.string()), pa.timestamp("ms", "UTC")


@dataclass(frozen=True)
class MetricFiles:
    """A file is named `START-FETCHED`. Fetching its stretch again makes a new file, which replaces it."""

    folder: Folder
    length: int  # of a stretch, in seconds

    @classmethod
    def of(cls, store: Store, service: str, metric: Metric, step: int) -> Self:
        """Another query gets another folder: joined to the old one's points, it would look like a change."""
        table = metric.table and (metric.table.name, metric.column, metric.series_by)
        source = json.dumps([metric.prometheus, metric.graphite, metric.query, metric.headers, table, step])
        digest = hashlib.blake2b(source.encode(), digest_size=4).hexdigest()
        return cls(store.folder / "metrics" / service / f"{metric.name}-{digest}", _STEPS_IN_A_FILE * step)

    def stretches(self, start: int, end: int) -> range:
        """The starts of those that overlap a span."""
        return range(max(start, 0) // self.length * self.length, end, self.length)

    def fetched(self) -> dict[int, int]:
        """For the start of each stretch that has a file, when it was fetched."""
        return dict(self._files())

    def read(self, start: int, end: int) -> list[Readings]:
        try:
            return self._read(start, end)
        except UnreadableFileError:  # a scan may just have replaced one
            return self._read(start, end)

    def add(self, start: int, series: Sequence[Readings], now: int, only_if_new: bool = False) -> None:
        """Joins points to those that a stretch has, which their source may since have dropped."""
        if not series:
            return
        old = [fetched for begins, fetched in self._files() if begins == start]
        had = self._series(start, old[-1]) if old else []
        both = joined([*had, *series])
        if only_if_new and _table(both).equals(_table(had)):
            return
        self.folder.write(_name(start, max([now, *(fetched + 1 for fetched in old)])), _table(both))
        for fetched in old:
            self.folder.delete(_name(start, fetched))

    def _files(self) -> list[tuple[int, int]]:
        names = (name.partition("-") for name in self.folder.names())
        return sorted((int(start), int(time)) for start, _, time in names if start.isdecimal() and time.isdecimal())

    def _read(self, start: int, end: int) -> list[Readings]:
        wanted = [file for file in self.fetched().items() if file[0] in self.stretches(start, end)]
        return joined(one.between(start, end) for file in wanted for one in self._series(*file))

    def _series(self, start: int, fetched: int) -> list[Readings]:
        table = self.folder.read(_name(start, fetched))
        return [
            Readings(dict(labels.as_py()), np.asarray(times.values.cast(pa.int64())) // 1000, np.asarray(values.values))
            for labels, times, values in zip(table["labels"], table["times"], table["values"], strict=True)
        ]


def _name(start: int, fetched: int) -> str:
    return f"{start}-{fetched}"


def _table(series: Sequence[Readings]) -> pa.Table:
    return pa.table(
        {
            "labels": pa.array([sorted(one.labels.items()) for one in series], _LABELS),
            "times": pa.array([one.times * 1000 for one in series], pa.list_(pa.int64())).cast(pa.list_(_TIMES)),
            "values": pa.array([one.values for one in series], pa.list_(pa.float64())),
        }
    )
