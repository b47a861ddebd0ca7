"""Gathers what there is to see of a span's waiting or memory, as `exploring` does for its CPU time."""

from collections import Counter

import numpy as np

from perfsift.config import Config
from perfsift.core.errors import InputError
from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.units import HOUR
from perfsift.queries.charting import MOST_POINTS, ChartSource
from perfsift.queries.exploring import DEFAULT_BINS
from perfsift.report.charts import Chart, Line
from perfsift.report.flames import typed_flame
from perfsift.report.pages.cases import Amounts
from perfsift.scan.services import service_names
from perfsift.store.selecting import senders, totals_by_second


def explore_amounts(config: Config, name: str, type: ProfileType | None, start: int | None, end: int | None) -> Amounts:
    """Return the chart and flame graph of a span; by default of the latest data of the service's first such type."""
    service_names(config, [name])
    source = ChartSource.of(config, name)
    types: list[ProfileType] = [own for own in source.store.cost_types(name) if own != "cpu"]
    type = type or next(iter(types), "wait")
    if type not in types or not (extent := source.store.extent(name, type)):
        return Amounts(name, type, types, (0, 0))
    end = extent[1] + 1 if end is None else end
    if start is None:
        start = min(max(min(end, extent[1]) - DEFAULT_BINS * source.service.bin, extent[0]), end - 1)
    if start >= end:
        raise InputError("the span ends before it begins", "Give a later end; times are UTC.")
    [counts] = source.outlined([(start, end)], type=type)
    if not counts:
        return Amounts(name, type, types, (start, end))
    chart = source.store.despite_damage(name, lambda: _chart(source, type, start, end))
    return Amounts(name, type, types, (start, end), chart.marked(source.markers), typed_flame(type, counts, {}, "", ()))


def _chart(source: ChartSource, type: ProfileType, start: int, end: int) -> Chart:
    """Return the total of all processes over time."""
    files, bin = source.store.files(source.name, type), source.service.bin
    sender, times, totals = totals_by_second(files, senders(files, start, end), start, end)
    width = bin * (int(np.ptp(times)) // (bin * MOST_POINTS) + 1)
    starts, place = np.unique(times // width * width, return_inverse=True)
    if type == "heap":  # snapshots, of which each process's mean counts
        keys = list(zip(sender.tolist(), place.tolist(), strict=True))
        snapshots = Counter(keys)
        totals = totals / np.array([snapshots[key] for key in keys])
    factor, unit = {
        "wait": (1e-6 / width, "s/s"),
        "wall": (1 / width, "samples/s"),
        "memory": (1e-6 * HOUR / width, "MB/h"),
        "alloc": (1e-6 / width, "MB/s"),
        "heap": (1e-6, "MB"),
    }[type]
    line = Line(PROFILE_TYPES[type].title, factor * np.bincount(place, totals))
    return Chart(line.name, starts, [line], unit=unit).with_gaps(width)
