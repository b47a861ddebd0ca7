"""JMH's JSON, and the table that ends its output."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from perfsift.ingest.results.snapshots import Result, Snapshot, name, number, numbers
from perfsift.ingest.results.tools import environments, failures
from perfsift.measurements import Run

_HEADER = re.compile(r"Benchmark((?: +\(\w+\))*) +Mode +Cnt +Score +Error +Units")
_LINE = re.compile(r"([^\s:]+) (.*?)\b(thrpt|avgt|sample|ss) +(?:\d+ +)?([\d.,]+)(?: +\S +\S+)? +(\S+)\s*$")
_ALLOCATED = "gc.alloc.rate.norm"  # the other figures of the profilers follow the speed, or describe the JVM


def from_json(document: Any, path: Path) -> Snapshot | None:
    if not isinstance(document, list) or not any(isinstance(row, dict) and "primaryMetric" in row for row in document):
        return None
    return _snapshot(document, Run(environment=environments.of_jmh(document[0])))


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    tables: list[list[dict[str, Any]]] = []
    keys: list[str] = []
    runs: list[Run] = []
    start = 0
    for at, line in enumerate(lines):
        if header := _HEADER.match(line):
            tables.append([])
            log, start = lines[start:at], at
            failure = failures.first_failure(log, failures.JMH)  # the table leaves out the benchmarks that threw
            runs.append(Run(environment=environments.of_jmh_text(log), failure=failure))
            keys = re.findall(r"\w+", header[1])
        elif tables and (row := _LINE.match(line)):
            params = {key: value for key, value in zip(keys, row[2].split(), strict=False) if value != "N/A"}
            score = {"score": row[4].replace(",", "."), "scoreUnit": row[5]}  # in the locale, never with groups
            tables[-1].append({"benchmark": row[1], "params": params, "mode": row[3], "primaryMetric": score})
    return list(map(_snapshot, tables, runs)) or None


def _snapshot(rows: Sequence[Mapping[str, Any]], run: Run) -> Snapshot:
    names = [
        name(row["benchmark"]) + "".join(f" {key}={value}" for key, value in sorted((row.get("params") or {}).items()))
        for row in rows
    ]
    uses, results = Counter(names), []
    for metric, row in zip(names, rows, strict=True):
        if uses[metric] > 1:
            metric += f" mode={row['mode']}" + (f" threads={row['threads']}" if row.get("threads", 1) != 1 else "")
        results.append(_result(metric, row["primaryMetric"]))
        for key, figure in (row.get("secondaryMetrics") or {}).items():
            if key.lstrip("·") == _ALLOCATED:
                results.append(_result(f"{metric} {_ALLOCATED}", figure))
    return Snapshot(results, run)


def _result(metric: str, figure: Mapping[str, Any]) -> Result:
    trials = [trial for fork in figure.get("rawData") or () for trial in numbers(fork)]
    return Result(metric, number(figure["score"]), str(figure["scoreUnit"] or ""), trials)
