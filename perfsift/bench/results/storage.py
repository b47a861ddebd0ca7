"""Benchmark results, in a folder of Parquet files for each suite, branch and machine."""

import json
import math
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from perfsift.bench.measurements import KEY, Measurements, Run, SomeRuns, Track
from perfsift.bench.results.environments import as_text
from perfsift.core.model import Ints
from perfsift.core.units import format_time
from perfsift.store.folders import Folder, UnreadableFileError
from perfsift.store.samples import Store
from perfsift.tables.quantities import convert

_MOST_FILES = 16  # then they are merged, since each costs a request on S3
_SCHEMA = pa.schema(
    [
        ("run", pa.string()),
        ("time", pa.timestamp("ms", "UTC")),
        ("revision", pa.string()),
        ("label", pa.string()),
        ("sequence", pa.int64()),  # orders the runs of one time as they were added
        ("metric", pa.string()),
        ("value", pa.float64()),
        ("unit", pa.string()),
        ("higher_is_better", pa.bool_()),  # null where nothing says
        ("environment", pa.string()),  # a JSON object. This column and the next are null for runs of format 1
        ("failure", pa.string()),
    ]
)

Convert = Callable[[str, str], float]  # the factor from one unit to another, or NaN


@dataclass(frozen=True)
class Results:
    """Writers need no lock: a file is never changed, and a value that is there twice is read once."""

    store: Store

    def tracks(self) -> list[Track]:
        root = self.store.folder / "results"
        return [
            Track(suite, branch, machine)
            for suite in root.folders()
            for branch in (root / suite).folders()
            for machine in (root / suite / branch).folders()
        ]

    def add(self, track: Track, series: Sequence[Measurements]) -> int:
        """Store all values or none, and return how many were new. Each run must have a time and a `KEY`."""
        names, stored = self._read(track)
        known = set(zip(stored["run"].to_pylist(), stored["metric"].to_pylist(), strict=True))
        now, rows, values = time.time_ns(), [], 0
        for history in series:
            for at, (run, value) in enumerate(zip(history.runs, history.values.tolist(), strict=True)):
                if (np.isfinite(value) or run.failure) and (
                    identity := (run.attributes[KEY], history.metric)
                ) not in known:
                    known.add(identity)
                    values += bool(np.isfinite(value))
                    about = identity[0], (run.time or 0) * 1000, run.revision, run.label, now + at
                    notes = json.dumps(dict(run.environment)), run.failure
                    higher = history.higher_is_better if history.directed else None
                    rows.append((*about, history.metric, value, history.unit, higher, *notes))
        if rows:
            self.store.create()
            folder, table = self._folder(track), pa.table(list(map(list, zip(*rows, strict=True))), schema=_SCHEMA)
            merged = names if len(names) >= _MOST_FILES else []
            folder.write(uuid.uuid4().hex, pa.concat_tables([stored, table]) if merged else table)
            for name in merged:
                folder.delete(name)
        return values

    def history(self, track: Track, convert: Convert, with_failed: bool = False) -> list[Measurements]:
        """Return each benchmark's runs, oldest first, in the unit and direction of the one that was added last.

        Runs that failed without a value are left out, unless `with_failed`.
        """
        table = self._read(track)[1].sort_by([("time", "ascending"), ("sequence", "ascending")])
        table = table if with_failed else table.filter(np.isfinite(table["value"].to_numpy()))
        (_, run_of), (metrics, metric_of), (units, unit_of) = (
            _dictionary_encoded(table[name]) for name in ("run", "metric", "unit")
        )
        runs = list(map(_run, table.take(np.unique(run_of, return_index=True)[1]).to_pylist()))
        values, sequence, higher = (table[name].to_numpy() for name in ("value", "sequence", "higher_is_better"))
        order = np.argsort(metric_of, kind="stable")
        series = []
        for metric, rows in zip(metrics, np.split(order, np.cumsum(np.bincount(metric_of))), strict=False):
            last = rows[sequence[rows].argmax()]
            unit = units[unit_of[last]]
            converted = values[rows] * np.array([convert(stored_unit, unit) for stored_unit in units])[unit_of[rows]]
            metric_runs = SomeRuns(runs, run_of[rows])
            said = higher[last]
            series.append(
                Measurements(track.suite, metric, converted, metric_runs, unit, bool(said), directed=said is not None)
            )
        return series

    def _read(self, track: Track) -> tuple[list[str], pa.Table]:
        folder = self._folder(track)
        names = folder.names()
        while True:
            try:
                table = pa.concat_tables(
                    [_SCHEMA.empty_table(), *(_with_all_columns(folder.read(name)) for name in names)]
                )
                break
            except UnreadableFileError:
                if names == (names := folder.names()):  # or else another writer has merged them meanwhile
                    raise
        table = table.sort_by("sequence")
        (_, runs), (metrics, metric_of) = _dictionary_encoded(table["run"]), _dictionary_encoded(table["metric"])
        return names, table.take(np.sort(np.unique(runs * len(metrics) + metric_of, return_index=True)[1]))

    def _folder(self, track: Track) -> Folder:
        return self.store.folder / "results" / track.suite / track.branch / track.machine


def _with_all_columns(table: pa.Table) -> pa.Table:
    for name in ("environment", "failure"):
        if name not in table.column_names:
            table = table.append_column(name, pa.nulls(len(table), pa.string()))
    return table.cast(_SCHEMA)


def _dictionary_encoded(column: pa.ChunkedArray) -> tuple[list[str], Ints]:
    coded = column.combine_chunks().dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)


def _run(row: dict[str, Any]) -> Run:
    notes = json.loads(row["environment"] or "{}"), row["failure"] or ""
    return Run(row["label"], int(row["time"].timestamp()), row["revision"], {KEY: row["run"]}, *notes)


def stored(store: Store, suite: str | None, branch: str | None, machine: str | None) -> dict[Track, list[Measurements]]:
    """Return the stored histories that match the given suite, branch and machine."""
    results = Results(store)
    return {
        track: series
        for track in results.tracks()
        if suite in (None, track.suite) and branch in (None, track.branch) and machine in (None, track.machine)
        if (series := results.history(track, convert))
    }


def summary(track: Track, series: Sequence[Measurements]) -> dict[str, Any]:
    """Return a history's row in `results list`."""
    last = format_time(max(history.runs[-1].time or 0 for history in series))
    return asdict(track) | {
        "benchmarks": len(series),
        "runs": max(len(history.runs) for history in series),
        "last": last,
    }


def records(series: Sequence[Measurements]) -> Iterator[dict[str, Any]]:
    """Yield the rows of `results export`: a long table, which `analyze` and `results add` can read."""
    for history in series:
        higher = history.higher_is_better if history.directed else None
        about = {"metric": history.metric, "unit": history.unit, "higher_is_better": higher}
        for run, value in zip(history.runs, history.values.tolist(), strict=True):
            if not math.isnan(value):
                where = {"environment": as_text(run.environment)} if run.environment else {}
                yield {"time": format_time(run.time or 0), "commit": run.revision, **where, **about, "value": value}
