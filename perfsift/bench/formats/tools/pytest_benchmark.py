"""pytest-benchmark's JSON, from --benchmark-json or its storage folder."""

import re
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, name, number, numbers, text_attributes, timestamp
from perfsift.bench.formats.tools import environments
from perfsift.bench.measurements import Run

_STORAGE_FOLDER = re.compile(r"\w+-\w+-[\d.]+-\d\dbit")  # such as Linux-CPython-3.12-64bit


def from_json(document: Any, path: Path) -> Snapshot | None:
    if not isinstance(document, dict) or not {"benchmarks", "machine_info"} <= document.keys():
        return None
    results = [
        Result(
            name(benchmark.get("fullname") or benchmark["name"]),
            number(benchmark["stats"]["median"]),
            "s",
            numbers(benchmark["stats"].get("data")),
        )
        for benchmark in document["benchmarks"]
    ]
    commit = document.get("commit_info") or {}
    revision = str(commit["id"]) if commit.get("id") not in (None, "", "unversioned", "unknown") else None
    branch = commit.get("branch") if commit.get("branch") not in ("(unknown)", "(detached head)") else None
    time = timestamp(commit.get("time")) or timestamp(document.get("datetime"))
    environment = environments.of_pytest(document["machine_info"] or {})
    run = Run("", time, revision, text_attributes(branch=branch, measured=document.get("datetime")), environment)
    return Snapshot(results, run, path.parent.name if _STORAGE_FOLDER.fullmatch(path.parent.name) else "")
