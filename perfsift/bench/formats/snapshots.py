"""What a benchmark tool writes for one run, and the series that many such runs make."""

import math
import statistics
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from perfsift.bench.formats.directions import is_higher_better
from perfsift.bench.measurements import Measurements, Run
from perfsift.core.errors import InputError
from perfsift.tables.names import clean
from perfsift.tables.numbers import LARGEST
from perfsift.tables.quantities import common_units, factor
from perfsift.tables.table import check_cells
from perfsift.tables.times import parse_times


class UnreadableLineError(Exception):
    """A line of a tool's text holds a result that cannot be read. `at` counts from 0, and `fault` follows its text."""

    def __init__(self, at: int, fault: str, remedy: str) -> None:
        super().__init__(at, fault, remedy)
        self.at, self.fault, self.remedy = at, fault, remedy


@dataclass(frozen=True)
class Result:
    """Several results of one name in one run are its trials."""

    metric: str
    value: float
    unit: str
    trials: Sequence[float] = ()
    higher_is_better: bool | None = None


@dataclass(frozen=True)
class Snapshot:
    """The results of one run of a tool."""

    results: Sequence[Result]
    run: Run = field(default_factory=Run)
    variant: str = ""  # the machine or environment, where the tool keeps a history for each


def number(value: Any) -> float:
    """Returns the value as a float, and NaN for whatever a tool writes in place of one."""
    with suppress(TypeError, ValueError, OverflowError):
        if abs(found := float(value)) < LARGEST:
            return found
    return math.nan


def numbers(values: Iterable[Any] | None) -> list[float]:
    return [found for found in map(number, values or ()) if not math.isnan(found)]


def name(value: Any) -> str:
    if not isinstance(value, str) or not clean(value):
        raise ValueError("a benchmark has no name")
    return clean(value)


def timestamp(value: Any) -> int | None:
    """Returns epoch seconds, or None for what is no time."""
    with suppress(InputError):
        return int(parse_times([str(value)], str)[0])
    return None


def text_attributes(**attributes: Any) -> dict[str, str]:
    return {key: clean(str(value)) for key, value in attributes.items() if value}


def join(source: str, snapshots: Sequence[Snapshot]) -> list[Measurements]:
    """Returns a series for each benchmark, with a gap for each run that lacks it."""
    variants: dict[str, list[Snapshot]] = {}
    for snapshot in snapshots:
        variants.setdefault(snapshot.variant, []).append(snapshot)
    series = []
    for variant, of_variant in variants.items():
        runs = [snapshot.run for snapshot in of_variant]
        found: dict[str, list[tuple[int, Result]]] = {}
        for row, snapshot in enumerate(of_variant):
            for result in snapshot.results:
                found.setdefault(result.metric, []).append((row, result))
        check_cells(len(found) * len(runs), source)
        for metric, results in found.items():
            suffix = f" [{variant}]" if variant and len(variants) > 1 else ""
            series += series_of(source, metric + suffix, runs, results)
    return series


def series_of(
    source: str, metric: str, runs: Sequence[Run], results: Sequence[tuple[int, Result]]
) -> list[Measurements]:
    """Returns one series of the results, each given with its run's row; or several, where units do not convert."""
    targets = common_units([result.unit for _, result in results])
    if any(not result.unit and abs(result.value) > 0 for _, result in results):
        targets[""] = ""
    units = list(dict.fromkeys(targets.values()))
    series = []
    for unit in units:
        values: list[list[float]] = [[] for _ in runs]
        trials: list[list[float]] = [[] for _ in runs]
        higher = is_higher_better(unit)
        for row, result in results:
            if targets[result.unit] == unit and not math.isnan(result.value):
                by = factor(result.unit, unit)
                values[row].append(result.value * by)
                trials[row] += [trial * by for trial in result.trials or [result.value]]
                higher = higher if result.higher_is_better is None else result.higher_is_better
        medians = np.array([statistics.median(of_run) if of_run else math.nan for of_run in values])
        replicates = [np.array(of_run) for of_run in trials] if any(len(of_run) > 1 for of_run in trials) else None
        full_name = metric if len(units) == 1 else f"{metric} {unit}".strip()
        series.append(
            Measurements(source, full_name, medians, runs, unit, bool(higher), replicates, directed=higher is not None)
        )
    return series
