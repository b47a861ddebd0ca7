"""Separates runs by their environment: the machine and the runtime that a result names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from perfsift.bench.measurements import Measurements, Run

Environment = Mapping[str, str]

_ENOUGH = 10  # runs that state an environment, after which those that state none are not needed
_FACT = re.compile(r"(?:^|; )([^=;]+)=(.*?)(?=; [^=;]+=|$)")
_PATCH = re.compile(r"(\d+\.\d+)\.\d.*")
_GO_PROCESSORS = re.compile(r"-(\d+)(?= |$)")
_COLUMNS = re.compile(
    r"(?:cpu|processor)(?:.?(?:model|name|brand))?|arch(?:itecture)?|os|compiler|interpreter|build.?type"
    r"|(?P<runtime>python|java|jdk|jvm|go|node|ruby|rustc?)(?:.?version)?",
    re.IGNORECASE,
)


def environment_of(run: Run) -> Environment:
    """Return a run's environment, from its tool's file or else from a table's columns."""
    if run.environment:
        return run.environment
    found: dict[str, str] = {}
    for heading, value in run.attributes.items():
        if heading == "environment":  # as `results export` writes it
            found |= dict(_FACT.findall(value))
        elif value and (column := _COLUMNS.fullmatch(heading)):
            if column["runtime"]:
                found[heading.casefold()] = _PATCH.sub(r"\1", value)
            elif any(map(str.isalpha, value)):  # a `cpu` of 45% is a load
                found[heading.casefold()] = value
    return found


def as_text(environment: Environment) -> str:
    return "; ".join(f"{key}={value}" for key, value in environment.items())


def differences(first: Environment, other: Environment) -> list[str]:
    """Return the keys that both have, with different values.

    A missing key is no difference: tools add keys over time.
    """
    return [key for key, value in first.items() if other.get(key, value) != value]


def comparable_runs(history: Measurements, environment: Environment) -> Measurements:
    """Return the runs that may be a baseline for this environment; of several such environments, the latest."""
    declared = [run.environment for run in history.runs]
    wanted, rows = dict(environment), []
    for row, run_environment in reversed(list(enumerate(_backfilled(declared)))):
        if not differences(wanted, run_environment):
            wanted |= run_environment
            rows.append(row)
    sure = [row for row in rows if declared[row]]
    return history.take(np.array((sure if environment and len(sure) >= _ENOUGH else rows)[::-1], np.int64))


def split_by_environment(series: Measurements) -> list[tuple[str, Measurements]]:
    """Return a label and a series for each environment, the latest first. The rows of other environments are NaN."""
    declared = _backfilled(list(map(environment_of, series.runs)))
    kinds: list[tuple[dict[str, str], list[int]]] = []
    for row in np.flatnonzero(np.isfinite(series.values))[::-1].tolist():
        kind = next((known for known in kinds if not differences(known[0], declared[row])), None)
        if kind is None:
            kinds.append(kind := ({}, []))
        kind[0].update(declared[row])
        kind[1].append(row)
    if len(kinds) < 2:
        return [("", series)]
    keys = {key for first, _ in kinds for other, _ in kinds for key in differences(first, other)}
    rows = np.arange(len(series.values))
    return [
        (
            ", ".join(f"{key} {value}" for key, value in kind.items() if key in keys),
            replace(series, values=np.where(np.isin(rows, members), series.values, np.nan)),
        )
        for kind, members in kinds
    ]


def by_environment(series: Sequence[Measurements]) -> tuple[list[Measurements], list[Measurements]]:
    """Return all series, split and named by environment where needed, and the latest environment's part of each."""
    tables = {id(history.runs): history.runs for history in series if history.runs and environment_of(history.runs[-1])}
    mixed = {key for key, runs in tables.items() if len({as_text(environment_of(run)) for run in runs}) > 1}
    parts = [
        [
            replace(part, metric=f"{part.metric} [{name}]") if name else part
            for name, part in split_by_environment(history)
        ]
        if id(history.runs) in mixed
        else [history]
        for history in series
    ]
    return [split for part in parts for split in part], [split[0] for split in parts]


def under_other_names(metric: str, environment: Environment, histories: Mapping[str, Measurements]) -> Iterator[Run]:
    """Yield the runs of a Go benchmark under another GOMAXPROCS, which is part of its name."""
    if not (processors := environment.get("GOMAXPROCS")):
        return
    stem = re.sub(rf"-{processors}(?= |$)", "", metric, count=1)
    for name, history in histories.items():
        if name != metric and stem in (name, _GO_PROCESSORS.sub("", name, count=1)):
            count = found[1] if name != stem and (found := _GO_PROCESSORS.search(name)) else "1"
            yield from (replace(run, environment={"GOMAXPROCS": count, **run.environment}) for run in history.runs)


def _backfilled(declared: Sequence[Environment]) -> list[Environment]:
    """Return the environments with each empty one, as in an older store, taken from the next run that has one."""
    presumed = list(declared)
    for row in range(len(presumed) - 2, -1, -1):
        presumed[row] = presumed[row] or presumed[row + 1]
    return presumed
