"""From the files and folders that a user names to series."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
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
    """A table or a folder with many runs is a history of its own. Files of one run each make one together."""
    reading = reading or Reading()
    names = list(dict.fromkeys(map(str, paths)))
    if names == sorted(names) and reading.order_by != ROWS:  # as a shell lists them, with run10 before run9
        names.sort(key=natural_order)
    series: list[Measurements] = []
    tables: Tables = []
    single: dict[str, list[Snapshot]] = {}
    files = {name: read_file(Source.read(name), Path(name)) for name in names if not Path(name).is_dir()}
    if strays := _strays(files, reading):
        raise unmarked_error(strays[0])
    for name in names:
        found, snapshots = _read(name, files.pop(name), reading) if name in files else _read_folder(name, reading)
        if not found and not any(snapshot.results for snapshot in snapshots):
            raise InputError("there are no benchmark results in it", FORMATS, name)
        tables += found
        uses = Counter((one.variant, metric) for one in snapshots for metric in {each.metric for each in one.results})
        if max(uses.values(), default=0) > 1:
            series += _history(name, snapshots, reading)
        elif snapshots:
            single[name] = snapshots
    if _are_single_runs(tables):
        single |= {table[0].source: [_as_snapshot(table)] for table in tables}
    else:
        series = [one for table in tables for one in table] + series
    if single:
        series += _history(_common_name(list(single)), [one for own in single.values() for one in own], reading)
    return _chosen(series, reading)


def _strays(files: Mapping[str, Table | list[Snapshot]], reading: Reading) -> list[str]:
    """The unmarked records that are no runs: most of their keys are in no other file, and the user chose none."""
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
    return [], [replace(one, run=_named(one.run, label)) for one, label in zip(found, labels, strict=True)]


def _read_folder(folder: str, reading: Reading) -> tuple[Tables, list[Snapshot]]:
    tables: Tables = []
    runs: dict[str, Snapshot] = {}
    files: dict[str, Table | list[Snapshot]] = {}
    for path in sorted(_files(folder), key=lambda path: natural_order(str(path))):
        try:
            files[str(path)] = read_file(Source.read(str(path)), path) if path.stat().st_size else []
        except UnknownJsonError as error:  # such as a tool's settings, beside its results
            log.warning("%s: %s, so it is left out", error.place, error.cause)
    for name in _strays(files, reading):
        log.warning("%s: %s, so it is left out", name, unmarked_error(name).cause)
        del files[name]
    for name in list(files):
        found, snapshots = _read(name, files.pop(name), reading)
        if not found and not snapshots:
            log.warning("%s holds no benchmark results, and is left out", Path(name))
        tables += found
        for one in snapshots:  # Criterion has a file for each benchmark of a run
            earlier = runs.get(one.run.label)
            runs[one.run.label] = replace(one, results=[*earlier.results, *one.results]) if earlier else one
    if _are_single_runs(tables):
        return [], [*runs.values(), *map(_as_snapshot, tables)]
    return tables, list(runs.values())


def _files(folder: str) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read it ({error.strerror})", "Check its permissions.", error.filename)

    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".") or name == ".benchmarks"]
        for path in (Path(parent, name) for name in files if not name.startswith(".")):
            is_wanted = path.suffix.lower() in _SUFFIXES and path.is_file()
            if is_wanted and not any(tool.is_side_file(path) for tool in TOOLS):
                yield path


def _named(run: Run, label: str) -> Run:
    """A file's name stands in for what the file does not say."""
    path = Path(run.label or label)
    hashes = _HASH.findall(path.name) or [path.parent.name] * bool(_HASH.fullmatch(path.parent.name))
    revision = run.revision or (hashes[-1] if hashes else None)
    return replace(run, label=run.label or label, revision=revision, attributes={**run.attributes, FILE: label})


def _are_single_runs(tables: Tables) -> bool:
    return len(tables) > 1 and all(len(one.values) == 1 for table in tables for one in table)


def _as_snapshot(table: Sequence[Measurements]) -> Snapshot:
    results = [
        Result(
            one.metric,
            one.values[0],
            one.unit,
            list(one.replicates[0]) if one.replicates else (),
            one.higher_is_better if one.directed else None,
        )
        for one in table
    ]
    return Snapshot(results, _named(table[0].runs[0], table[0].source))


def _history(source: str, snapshots: Sequence[Snapshot], reading: Reading) -> list[Measurements]:
    snapshots = snapshots[::-1] if reading.newest_first else snapshots
    labels = [one.run.label for one in snapshots]
    if reading.order_by != ROWS:
        if all(one.run.time is not None for one in snapshots):
            snapshots = sorted(snapshots, key=lambda one: one.run.time or 0)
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


def _chosen(series: Sequence[Measurements], reading: Reading) -> list[Measurements]:
    known = list(dict.fromkeys(one.metric for one in series))
    for pattern in (*reading.metrics, *reading.higher_is_better, *reading.lower_is_better):
        if not any(matches(metric, [pattern]) for metric in known):
            listed = ", ".join(map(shown, known[:10])) + (", ..." if len(known) > 10 else "")
            raise InputError(f"no metric is called {shown(pattern)}", f"The files have {listed}.")
    return [_directed(one, reading) for one in series if not reading.metrics or matches(one.metric, reading.metrics)]


def _directed(series: Measurements, reading: Reading) -> Measurements:
    """Where both flags fit, the longer name is the more exact."""
    flags = [(one, True) for one in reading.higher_is_better] + [(one, False) for one in reading.lower_is_better]
    fitting = [(len(pattern), higher) for pattern, higher in flags if matches(series.metric, [pattern])]
    return replace(series, higher_is_better=max(fitting)[1], directed=True) if fitting else series
