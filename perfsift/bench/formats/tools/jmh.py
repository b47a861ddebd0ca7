"""JMH's JSON, and the table that ends its output."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, UnreadableLineError, name, number, numbers
from perfsift.bench.formats.tools import environments, failures
from perfsift.bench.measurements import Run

_HEADER = re.compile(r"Benchmark((?: +\([\w$]+\))*) +Mode +Cnt +Score +Error +Units")
_ROW = re.compile(r"(\S+) (.*)(?<!\S)(thrpt|avgt|sample|ss)(?!\S)(.*)")
# The count, the score, the error and the unit. Logs spell the ± in many ways, or lose it.
_FIGURES = re.compile(
    r"(?: +\d+)? +([\d.,]+|NaN|[^\d\s]+ \S+)(?: +[^\d\s]+ +\S+| +\d*[.,]\d+)? +(\S+/(?:op|[num]?s|min|hr|day))\s*"
)
_REMEDY = "Give JMH's table whole, or run it with `-rf json`."
_ALLOCATED = "gc.alloc.rate.norm"  # the other figures of the profilers follow the speed, or describe the JVM


def from_json(document: Any, path: Path) -> Snapshot | None:
    if not isinstance(document, list) or not any(isinstance(row, dict) and "primaryMetric" in row for row in document):
        return None
    return _snapshot(document, Run(environment=environments.of_jmh(document[0])))


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    tables: list[list[dict[str, Any]]] = []
    keys: list[str] = []
    runs: list[Run] = []
    start, is_open = 0, False
    for at, line in enumerate(lines):
        if header := _HEADER.match(line):
            tables.append([])
            log, start = lines[start:at], at
            failure = failures.first_failure(log, failures.JMH)  # the table leaves out the benchmarks that threw
            runs.append(Run(environment=environments.of_jmh_text(log), failure=failure))
            keys = re.findall(r"[\w$]+", header[1])
            is_open = True
        elif is_open and (row := _ROW.match(line)):
            _add_row(tables[-1], row, keys, at)
        elif is_open and line.strip() and not line.endswith("\n") and re.fullmatch(r"[\w$]+\.\S*( {2,}\S*)* *", line):
            raise UnreadableLineError(at, "is cut short", _REMEDY)
        elif line.startswith("# "):  # the log of the next run
            is_open = False
    return list(map(_snapshot, tables, runs)) or None


def _add_row(table: list[dict[str, Any]], row: re.Match[str], keys: Sequence[str], at: int) -> None:
    benchmark, _, secondary = row[1].partition(":")
    if secondary and (secondary.lstrip("·Â?") != _ALLOCATED or not table):
        return
    values = row[2].split()
    if len(values) != len(keys):  # some have spaces in them, and two spaces part the columns
        values = re.split(" {2,}", row[2].strip())
    if not (figures := _FIGURES.fullmatch(row[4])) or len(values) != len(keys):
        if "." not in benchmark and "/" not in row[4]:  # a sentence below the table
            return
        raise UnreadableLineError(at, "is not a row of JMH's table", _REMEDY)
    is_tiny = " " in figures[1]  # as in `≈ 10⁻⁴`
    if is_tiny and not secondary:
        raise UnreadableLineError(at, "has a score that is too small for the table", "Run JMH with `-rf json`.")
    score = {"score": 0 if is_tiny else figures[1].replace(",", "."), "scoreUnit": figures[2]}  # never with groups
    if secondary:
        table[-1]["secondaryMetrics"] = {_ALLOCATED: score}
    else:
        params = {key: value for key, value in zip(keys, values, strict=True) if value != "N/A"}
        table.append({"benchmark": benchmark, "params": params, "mode": row[3], "primaryMetric": score})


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
