"""The results folder of airspeed velocity, in versions 1 and 2 of its format."""

import math
from collections.abc import Iterator, Mapping
from itertools import chain, product, repeat
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, name, number, numbers, text_attributes, timestamp
from perfsift.bench.formats.tools import environments
from perfsift.bench.measurements import Run
from perfsift.tables.documents import read_side_file

_UNITS = {"seconds": "s", "bytes": "B", "unit": ""}
_UNITS_BY_PREFIX = {"time": "s", "mem": "B", "peakmem": "B"}


def from_json(document: Any, path: Path) -> Snapshot | None:
    if not isinstance(document, dict) or not {"commit_hash", "results"} <= document.keys():
        return None
    descriptions = read_side_file(path.absolute().parent.parent / "benchmarks.json")
    results: list[Result] = []
    for benchmark, entry in document["results"].items():
        if "result_columns" in document and isinstance(entry, list):
            entry = dict(zip(document["result_columns"], entry, strict=False))
        entry = entry if isinstance(entry, dict) else {"result": entry}
        version = entry.get("version") or (document.get("benchmark_version") or {}).get(benchmark)
        results += _results(name(benchmark), entry, descriptions.get(benchmark) or {}, version)
    machine, commit = (document.get("params") or {}).get("machine"), str(document["commit_hash"])
    environment = document.get("env_name") or (path.stem[9:] if path.stem[:8] == commit[:8] else "")
    stated = environments.of_asv({"python": document.get("python"), **(document.get("params") or {})})
    run = Run("", timestamp(document.get("date")), commit, text_attributes(machine=machine), stated)
    return Snapshot(results, run, "/".join(map(str, filter(None, [machine, environment]))))


def is_side_file(path: Path) -> bool:
    """Returns whether the file describes a machine or the benchmarks."""
    return path.name == "machine.json" or (path.name == "benchmarks.json" and any(path.parent.glob("*/machine.json")))


def _results(benchmark: str, entry: Mapping[str, Any], about: Mapping[str, Any], version: Any) -> Iterator[Result]:
    if version and about.get("version", version) != version:  # its code has changed since, and asv drops it too
        return
    last = benchmark.rpartition(".")[2].casefold()
    unit = str(
        about.get("unit") or next((unit for start, unit in _UNITS_BY_PREFIX.items() if last.startswith(start)), "")
    )
    values = entry.get("result")
    samples = chain(entry.get("samples") or (), repeat(None))
    cases = product(*entry.get("params") or ())
    by_case = values if isinstance(values, list) else repeat(None) if values is None else [values]
    for value, case, trials in zip(by_case, cases, samples, strict=False):
        if value is None or not math.isnan(number(value)):  # null is a failure, and NaN a case that was skipped
            metric = f"{benchmark}({', '.join(map(str, case))})" if case else benchmark
            yield Result(name(metric), number(value), _UNITS.get(unit, unit), numbers(trials))
