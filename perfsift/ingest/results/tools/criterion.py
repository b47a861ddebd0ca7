"""Criterion's folder and its text, the messages of cargo-criterion, and the text of Rust's own `cargo bench`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from perfsift.ingest.results.documents import beside
from perfsift.ingest.results.snapshots import Result, Snapshot, name, number, numbers
from perfsift.ingest.results.tools import failures
from perfsift.measurements import Run

_TIME = re.compile(r"(.*?)(?<!\S)time: +\[[\d.]+ \S+ ([\d.]+) (\S+) [\d.]+ \S+\]")
_BENCHER = re.compile(r"test (\S.*?) ++\.\.\. bench: +([\d,.]+) (\S+/iter)")


def from_json(document: Any, path: Path) -> Snapshot | None:
    """Reads `estimates.json` with the files beside it. The run is named after the folder of all its benchmarks."""
    if not isinstance(document, dict) or not {"mean", "median", "median_abs_dev"} <= document.keys():
        return None
    about, sample = beside(path.with_name("benchmark.json")), beside(path.with_name("sample.json"))
    estimate = (document.get("slope") or document["mean"])["point_estimate"]  # the one that Criterion prints
    trials = _per_iteration(sample.get("times"), sample.get("iters"))
    result = Result(
        name(about.get("full_id") or path.absolute().parent.parent.name or "time"), number(estimate), "ns", trials
    )
    depth = 1 + len(str(about.get("directory_name")).split("/"))
    return Snapshot([result], Run(str(path.parents[min(depth, len(path.parents) - 1)])))


def is_result(path: Path) -> bool | None:
    """Whether this is the one file to read among those of a benchmark; None outside Criterion's folders."""
    if not (path.parent.parent / "new" / "estimates.json").exists():
        return None
    return (path.parent.name, path.name) == ("new", "estimates.json")


def from_messages(messages: Sequence[Any]) -> list[Snapshot] | None:
    done = [one for one in messages if isinstance(one, dict) and one.get("reason") == "benchmark-complete"]
    return [Snapshot(list(map(_of_message, done)))] if done else None


def _of_message(message: Mapping[str, Any]) -> Result:
    trials = _per_iteration(message.get("measured_values"), message.get("iteration_count"))
    return Result(name(message["id"]), number(message["typical"]["estimate"]), str(message["typical"]["unit"]), trials)


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    """A new run starts where a benchmark comes again."""
    runs: list[dict[str, Result]] = []
    before = ""
    failed: dict[int, str] = {}
    for line in lines:
        if failures.RUST.match(line):
            failed.setdefault(max(len(runs) - 1, 0), failures.quoted(line))
        if found := _BENCHER.match(line) or ("time:" in line and _TIME.match(line)):
            metric = name(found[1].strip() or before)  # a long name has a line of its own
            if not runs or metric in runs[-1]:
                runs.append({})
            runs[-1][metric] = Result(metric, number(found[2].replace(",", "")), found[3])
        before = line if line.strip() else before
    return [Snapshot(list(own.values()), Run(failure=failed.get(at, ""))) for at, own in enumerate(runs)] or None


def _per_iteration(times: Any, iterations: Any) -> list[float]:
    return [time / count for time, count in zip(numbers(times), numbers(iterations), strict=False) if count >= 1]
