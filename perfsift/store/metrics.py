"""The points of service metrics: a Parquet file for each stretch of time, with a row for each series."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.config.metrics import Metric
from perfsift.core.readings import Readings, joined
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
        return dict(_files(self.folder))

    def set_aside_damaged(self) -> list[str]:
        """Their stretches can then be fetched again. Returns the files as messages name them."""
        damaged = [_name(*file) for file in _files(self.folder) if self.folder.is_damaged(_name(*file))]
        for name in damaged:
            if not self.folder.mend(name):
                self.folder.move(name, self.folder / "damaged")
        return list(map(self.folder.place, damaged))

    def read(self, start: int, end: int) -> list[Readings]:
        with suppress(UnreadableFileError):  # a scan may just have replaced one
            return self._read(start, end)
        return self._read(start, end)

    def add(self, start: int, series: Sequence[Readings], now: int, only_if_new: bool = False) -> None:
        """Joins points to those that a stretch has, which their source may since have dropped."""
        if not series:
            return
        old = [fetched for begins, fetched in _files(self.folder) if begins == start]
        had = self._series(start, old[-1]) if old else []
        both = joined([*had, *series])
        if only_if_new and _table(both).equals(_table(had)):
            return
        self.folder.write(_name(start, max([now, *(fetched + 1 for fetched in old)])), _table(both))
        for fetched in old:
            self.folder.delete(_name(start, fetched))

    def _read(self, start: int, end: int) -> list[Readings]:
        wanted = [file for file in self.fetched().items() if file[0] in self.stretches(start, end)]
        return joined(readings.between(start, end) for file in wanted for readings in self._series(*file))

    def _series(self, start: int, fetched: int) -> list[Readings]:
        table = self.folder.read(_name(start, fetched))
        return [
            Readings(dict(labels.as_py()), np.asarray(times.values.cast(pa.int64())) // 1000, np.asarray(values.values))
            for labels, times, values in zip(table["labels"], table["times"], table["values"], strict=True)
        ]


def metric_folders(store: Store) -> list[Folder]:
    root = store.folder / "metrics"
    return [root / service / metric for service in root.folders() for metric in (root / service).folders()]


def drop_metrics_before(store: Store, time: int) -> None:
    """Deletes every service's files whose points are all older than `time`."""
    for folder in metric_folders(store):
        for name in (_name(start, fetched) for start, fetched in _files(folder) if start < time):
            with suppress(UnreadableFileError):  # a scan has replaced it
                if pc.max(pc.list_flatten(folder.read(name, ["times"])["times"])).value < 1000 * time:
                    folder.delete(name)


def _files(folder: Folder) -> list[tuple[int, int]]:
    names = (name.partition("-") for name in folder.names())
    return sorted((int(start), int(time)) for start, _, time in names if start.isdecimal() and time.isdecimal())


def _name(start: int, fetched: int) -> str:
    return f"{start}-{fetched}"


def _table(series: Sequence[Readings]) -> pa.Table:
    return pa.table(
        {
            "labels": pa.array([sorted(readings.labels.items()) for readings in series], _LABELS),
            "times": pa.array([readings.times * 1000 for readings in series], pa.list_(pa.int64())).cast(
                pa.list_(_TIMES)
            ),
            "values": pa.array([readings.values for readings in series], pa.list_(pa.float64())),
        }
    )
