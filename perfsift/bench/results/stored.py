"""What the store holds of benchmark results, for listing and for export."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from perfsift.bench.measurements import Measurements, Track
from perfsift.bench.results.environments import as_text
from perfsift.bench.results.storage import Results
from perfsift.core.units import format_time
from perfsift.store import Store
from perfsift.tables.quantities import convert


def stored(store: Store, suite: str | None, branch: str | None, machine: str | None) -> dict[Track, list[Measurements]]:
    results = Results(store)
    return {
        track: series
        for track in results.tracks()
        if suite in (None, track.suite) and branch in (None, track.branch) and machine in (None, track.machine)
        if (series := results.history(track, convert))
    }


def summary(track: Track, series: Sequence[Measurements]) -> dict[str, Any]:
    last = format_time(max(one.runs[-1].time or 0 for one in series))
    return asdict(track) | {"benchmarks": len(series), "runs": max(len(one.runs) for one in series), "last": last}


def records(series: Sequence[Measurements]) -> Iterator[dict[str, Any]]:
    """A long table, which `analyze` and `results add` read again."""
    for one in series:
        higher = one.higher_is_better if one.directed else None
        about = {"metric": one.metric, "unit": one.unit, "higher_is_better": higher}
        for run, value in zip(one.runs, one.values.tolist(), strict=True):
            if not math.isnan(value):
                where = {"environment": as_text(run.environment)} if run.environment else {}
                yield {"time": format_time(run.time or 0), "commit": run.revision, **where, **about, "value": value}
