"""Google Benchmark's JSON, and its table on the console."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import (
    Result,
    Snapshot,
    UnreadableLineError,
    name,
    number,
    text_attributes,
    timestamp,
)
from perfsift.bench.formats.tools import environments, failures
from perfsift.bench.measurements import Run

_AGGREGATE = re.compile(r"(.*)_(mean|median|stddev|cv|BigO|RMS)")
_RATES = {"bytes_per_second": "B/s", "items_per_second": "items/s"}
_COLUMNS = ("name", "real_time", "time_unit", "cpu_time", "iterations")
_HEADER = re.compile(r"Benchmark +Time +CPU +Iterations")
_LINE = re.compile(r"(\S.*?) ++([\d.e+]+) ([num]?s) +([\d.e+]+) \3 +(\d+)(?:\s|$)")
_TIMED = re.compile(r"\S.*?  +[\d.,e+]+ [num]?s(?: +[\d.,]|\s*$)")


def from_json(document: Any, path: Path) -> Snapshot | None:
    if not isinstance(document, dict) or not {"benchmarks", "context"} <= document.keys():
        return None
    context = document["context"] or {}
    revision = next((str(context[key]) for key in ("commit", "git_commit", "revision") if context.get(key)), None)
    environment = environments.of_google_benchmark(context)
    run = Run("", timestamp(context.get("date")), revision, text_attributes(host=context.get("host_name")), environment)
    return Snapshot(list(_results(document["benchmarks"])), run)


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    tables: list[list[dict[str, Any]]] = []
    starts: list[int] = []
    for at, line in enumerate(lines):
        if _HEADER.match(line):
            tables.append([])
            starts.append(at)
        elif tables and " ERROR OCCURRED: " in line:
            tables[-1].append({"name": line.partition(" ERROR OCCURRED: ")[0].strip(), "error_occurred": True})
        elif tables and (row := _LINE.match(line)):
            tables[-1].append(dict(zip(_COLUMNS, row.groups(), strict=True)))
        elif tables and (_TIMED.match(line) or re.fullmatch(r"\S+  +[\d.]+ ?[num]?", line)):
            raise UnreadableLineError(at, "is not a whole row of Google Benchmark's table", "Use --benchmark_out=FILE.")
    runs = [
        Run(
            environment=environments.of_google_benchmark_text(lines[before:start]),
            failure=failures.first_failure(lines[start:end], failures.GOOGLE_BENCHMARK),
        )
        for before, start, end in zip([0, *starts], starts, [*starts[1:], None], strict=False)
    ]
    return [Snapshot(list(_results(rows)), run) for rows, run in zip(tables, runs, strict=True)] or None


def _aggregates(rows: Sequence[Mapping[str, Any]]) -> set[str]:
    """Returns the names that are aggregates: `X_mean` follows repetitions of `X`, or has a sibling like `X_stddev`."""
    uses = Counter(name(row["name"]) for row in rows)
    ends = [(parts, row.get("iterations")) for row in rows if (parts := _AGGREGATE.fullmatch(name(row["name"])))]
    kinds = {(parts[1], parts[2], count) for parts, count in ends}
    siblings = Counter((benchmark, count) for benchmark, _, count in kinds)
    return {
        parts[0]
        for parts, count in ends
        if uses[parts[1]] > 1 or siblings[parts[1], count] > 1 or parts[2] in ("BigO", "RMS")
    }


def _results(rows: Sequence[Mapping[str, Any]]) -> Iterator[Result]:
    """The repetitions of each benchmark or, where only aggregates were reported, their median or mean."""
    found: dict[str, dict[str, list[Mapping[str, Any]]]] = {}
    aggregates = _aggregates(rows)
    families: dict[str, dict[Any, int]] = {}  # one name may be registered twice
    for row in rows:
        benchmark, aggregate = name(row["name"]), ""
        if row.get("aggregate_name"):
            benchmark, aggregate = benchmark.removesuffix(f"_{row['aggregate_name']}"), row["aggregate_name"]
        elif (
            row.get("run_type") != "iteration"
            and benchmark in aggregates
            and (parts := _AGGREGATE.fullmatch(benchmark))
        ):
            benchmark, aggregate = parts.groups()
        own = families.setdefault(benchmark, {})
        if (nth := own.setdefault(row.get("family_index"), len(own) + 1)) > 1:
            benchmark += f" #{nth}"
        found.setdefault(benchmark, {}).setdefault(aggregate, []).append(row)
    for benchmark, kinds in found.items():
        has_failed = any(row.get("error_occurred") for row in kinds.get("", ()))  # even in one repetition
        for row in kinds.get("") or kinds.get("median") or kinds.get("mean") or ():
            if row.get("skipped") and not has_failed:  # on purpose, so it is absent and has not failed
                continue
            values = {} if has_failed or row.get("error_occurred") else row  # these report a time of 0
            unit = str(row.get("time_unit") or "ns")
            yield Result(benchmark, number(values.get("real_time")), unit)
            yield Result(f"{benchmark} cpu_time", number(values.get("cpu_time")), unit)
            yield from (Result(f"{benchmark} {key}", number(row[key]), _RATES[key]) for key in _RATES if key in values)
