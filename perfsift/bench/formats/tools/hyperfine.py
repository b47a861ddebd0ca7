"""hyperfine's --export-json."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, name, number, numbers
from perfsift.bench.formats.tools.failures import quoted
from perfsift.bench.measurements import Run
from perfsift.tables.table import distinct


def from_json(document: Any, path: Path) -> Snapshot | None:
    rows = document.get("results") if isinstance(document, dict) else None
    if not isinstance(rows, list) or not any(
        isinstance(row, dict) and {"user", "system"} <= row.keys() for row in rows
    ):
        return None
    results, uses = [], Counter(row["command"] for row in rows)
    failure = ""
    for row in rows:
        command = name(row["command"])
        if uses[row["command"]] > 1:  # a parameter that only the set-up uses
            command += "".join(f" {key}={value}" for key, value in (row.get("parameters") or {}).items())
        if codes := [code for code in row.get("exit_codes") or () if code != 0]:
            failure = failure or quoted(f"{command} exited with {codes[0] or 'a signal'}")
        median = None if codes else row.get("median", row.get("mean"))
        results.append(Result(command, number(median), "s", numbers(row.get("times"))))
    names = distinct([result.metric for result in results])  # one command with two set-ups, such as cold and warm
    results = [replace(result, metric=metric) for result, metric in zip(results, names, strict=True)]
    return Snapshot(results, Run(failure=failure))
