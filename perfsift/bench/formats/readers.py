"""From the files and folders that a user names to series."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from perfsift.bench.formats.formats import FORMATS, read_file
from perfsift.bench.formats.reading import ROWS, Reading
from perfsift.bench.formats.series import table_series
from perfsift.bench.formats.settings import UnmarkedRecord, unmarked_error
from perfsift.bench.formats.snapshots import Result, Snapshot, join
from perfsift.bench.formats.tools import TOOLS
from perfsift.bench.measurements import FILE, Measurements, Run
from perfsift.core.errors import InputError
from perfsift.core.source import Source, shown
from perfsift.tables.json_tables import UnknownJsonError
from perfsift.tables.names import matches, natural_order
from perfsift.tables.table import Table

Tables = list[list[Measurements]]  # the series of each

_SUFFIXES = {"", ".bench", ".csv", ".json", ".jsonl", ".log", ".ndjson", ".out", ".parquet", ".tsv", ".txt"}
_SUFFIXES |= {".bz2", ".gz", ".lz4", ".xz", ".zst"}
_HASH = re.compile(r"(?<![0-9a-z])(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{7,40}(?![0-9a-z])")

log = logging.getLogger(__name__)


def read_results(paths: Sequence[Path | str], reading: Reading | None = None) -> list[Measurements]:
    """Returns the series in files and folders.

    A table or a folder with many runs is a history of its own. Files of one run each make one history together.
    """
    reading = reading or Reading()
    names = list(dict.fromkeys(map(str, paths)))
    if names == sorted(names) and reading.order_by != ROWS:  # as a shell lists them, with run10 before run9
        names.sort(key=natural_order)
    series: list[Measurements] = []
    tables: Tables = []
    single: dict[str, list[Snapshot]] = {}
    files = {name: read_file(Source.read(name), Path(name)) for name in names if not Path(name).is_dir()}
    if settings := _likely_settings(files, reading):
        raise unmarked_error(settings[0])
    for name in names:
        found, snapshots = _read(name, files.pop(name), reading) if name in files else _read_folder(name, reading)
        if not found and not any(snapshot.results for snapshot in snapshots):
            raise InputError("there are no benchmark results in it", FORMATS, name)
        tables += found
        uses = Counter(
            (run.variant, metric) for run in snapshots for metric in {result.metric for result in run.results}
        )
        if max(uses.values(), default=0) > 1:
            series += _history(name, snapshots, reading)
        elif snapshots:
            single[name] = snapshots
    if _are_single_runs(tables):
        single |= {table[0].source: [_as_snapshot(table)] for table in tables}
    else:
        series = [*chain(*tables), *series]
    if single:
        series += _history(_common_name(list(single)), [*chain(*single.values())], reading)
    return _chosen(series, reading)


def _likely_settings(files: Mapping[str, Table | list[Snapshot]], reading: Reading) -> list[str]:
    """Returns the files that are unmarked records, share few keys with the others, and have no chosen metric."""
    tables = {name: found for name, found in files.items() if isinstance(found, Table)}
    uses = Counter(column.heading for table in tables.values() for column in table.columns)
    return [
        name
        for name, table in tables.items()
        if isinstance(table, UnmarkedRecord)
        and 2 * sum(uses[column.heading] > 1 for column in table.columns) <= len(table.columns)
        and not any(matches(column.heading, reading.metrics) for column in table.columns)
    ]


def _read(name: str, found: Table | list[Snapshot], reading: Reading) -> tuple[Tables, list[Snapshot]]:
    if isinstance(found, Table):
        series = table_series(replace(found, source=name, takes_flags=reading.takes_flags), reading)
        return [series] if series else [], []
    labels = [name] if len(found) == 1 else [f"{name} #{number + 1}" for number in range(len(found))]
    return [], [
        replace(snapshot, run=_named(snapshot.run, label)) for snapshot, label in zip(found, labels, strict=True)
    ]


def _read_folder(folder: str, reading: Reading) -> tuple[Tables, list[Snapshot]]:
    tables: Tables = []
    runs: dict[str, Snapshot] = {}
    files: dict[str, Table | list[Snapshot]] = {}
    for path in sorted(files_in(folder), key=lambda path: natural_order(str(path))):
        try:
            files[str(path)] = read_file(Source.read(str(path)), path) if path.stat().st_size else []
        except UnknownJsonError as error:  # such as a tool's settings, beside its results
            log.warning("%s: %s, so it is left out", error.place, error.cause)
    for name in _likely_settings(files, reading):
        log.warning("%s: %s, so it is left out", name, unmarked_error(name).cause)
        del files[name]
    for name in list(files):
        found, snapshots = _read(name, files.pop(name), reading)
        if not found and not snapshots:
            log.warning("%s holds no benchmark results, and is left out", Path(name))
        tables += found
        for snapshot in snapshots:  # Criterion has a file for each benchmark of a run
            earlier = runs.get(snapshot.run.label)
            runs[snapshot.run.label] = (
                replace(snapshot, results=[*earlier.results, *snapshot.results]) if earlier else snapshot
            )
    if _are_single_runs(tables):
        return [], [*runs.values(), *map(_as_snapshot, tables)]
    return tables, list(runs.values())


def files_in(folder: str) -> Iterator[Path]:
    """Yields the files of a folder that are read as results."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read it ({error.strerror})", "Check its permissions.", error.filename)

    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".") or name == ".benchmarks"]
        for path in (Path(parent, name) for name in files if not name.startswith(".")):
            is_wanted = path.suffix.lower() in _SUFFIXES and path.is_file()
            if is_wanted and not any(tool.is_side_file(path) for tool in TOOLS):
                yield path


def _named(run: Run, label: str) -> Run:
    """Returns the run with the file's name as its label and a hash in that name as its revision, if it lacks them."""
    path = Path(run.label or label)
    hashes = _HASH.findall(path.name) or [path.parent.name] * bool(_HASH.fullmatch(path.parent.name))
    revision = run.revision or (hashes[-1] if hashes else None)
    return replace(run, label=run.label or label, revision=revision, attributes={**run.attributes, FILE: label})


def _are_single_runs(tables: Tables) -> bool:
    return len(tables) > 1 and all(len(series.values) == 1 for table in tables for series in table)


def _as_snapshot(table: Sequence[Measurements]) -> Snapshot:
    results = [
        Result(
            series.metric,
            series.values[0],
            series.unit,
            list(series.replicates[0]) if series.replicates else (),
            series.higher_is_better if series.directed else None,
        )
        for series in table
    ]
    return Snapshot(results, _named(table[0].runs[0], table[0].source))


def _history(source: str, snapshots: Sequence[Snapshot], reading: Reading) -> list[Measurements]:
    snapshots = snapshots[::-1] if reading.newest_first else snapshots
    labels = [snapshot.run.label for snapshot in snapshots]
    if reading.order_by != ROWS:
        if all(snapshot.run.time is not None for snapshot in snapshots):
            snapshots = sorted(snapshots, key=lambda snapshot: snapshot.run.time or 0)
        elif (
            reading.takes_flags
            and len(labels) > 2
            and all(map(_HASH.fullmatch, (Path(label).stem for label in labels)))
        ):
            log.info("%s: the files have no times, and their names no order. --repo orders them by ancestry.", source)
    return join(source, snapshots)


def _common_name(names: Sequence[str]) -> str:
    is_mixed = len({Path(name).is_absolute() for name in names}) > 1
    return names[0] if len(names) == 1 or is_mixed else os.path.commonpath(names) or "."


def _chosen(found: Sequence[Measurements], reading: Reading) -> list[Measurements]:
    known = list(dict.fromkeys(series.metric for series in found))
    for pattern in (*reading.metrics, *reading.higher_is_better, *reading.lower_is_better):
        if not any(matches(metric, [pattern]) for metric in known):
            listed = ", ".join(map(shown, known[:10])) + (", ..." if len(known) > 10 else "")
            raise InputError(f"no metric is called {shown(pattern)}", f"The files have {listed}.")
    return [
        _directed(series, reading) for series in found if not reading.metrics or matches(series.metric, reading.metrics)
    ]


def _directed(series: Measurements, reading: Reading) -> Measurements:
    """Returns the series with the direction that the user gave. Where both flags match, the longer pattern wins."""
    flags = [(name, True) for name in reading.higher_is_better] + [(name, False) for name in reading.lower_is_better]
    fitting = [(len(pattern), higher) for pattern, higher in flags if matches(series.metric, [pattern])]
    return replace(series, higher_is_better=max(fitting)[1], directed=True) if fitting else series
