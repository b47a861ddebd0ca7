"""Criterion's folder and its text, the messages of cargo-criterion, and the text of Rust's own `cargo bench`."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, UnreadableLineError, name, number, numbers
from perfsift.bench.formats.tools import failures
from perfsift.bench.measurements import Run
from perfsift.tables.documents import read_side_file

_TIME = re.compile(r"(.*?)(?<!\S)time: +\[[\d.]+ \S+ ([\d.]+) (\S+) [\d.]+ \S+\]")
_ANNOUNCED, _FIGURES = re.compile(r"test (\S.*?) ++\.\.\."), re.compile(r"bench: +([\d,.]+) (\S+/iter)")
_MEANT = re.compile(r"(?<!\S)time: {3}\[[\d.]+(?: [^%]*)?$|\.\.\. bench: ")
_GARBLED = re.compile(r"(?![µμ]s)\S*[^ -~]\S*s|\?+s")  # µs, after a console has had it
_RUNNING = re.compile(r"\s*Running .*deps[/\\](\w+)-([0-9a-f]{8,})")
_RENAME = "Keep cargo's own lines with `cargo bench 2>&1`, or give each benchmark a name of its own."


def from_json(document: Any, path: Path) -> Snapshot | None:
    """Reads `estimates.json` with the files beside it. The run is named after the folder of all its benchmarks."""
    if not isinstance(document, dict) or not {"mean", "median", "median_abs_dev"} <= document.keys():
        return None
    about, sample = read_side_file(path.with_name("benchmark.json")), read_side_file(path.with_name("sample.json"))
    estimate = (document.get("slope") or document["mean"])["point_estimate"]  # the one that Criterion prints
    trials = _per_iteration(sample.get("times"), sample.get("iters"))
    result = Result(
        name(about.get("full_id") or path.absolute().parent.parent.name or "time"), number(estimate), "ns", trials
    )
    depth = 1 + len(str(about.get("directory_name")).split("/"))
    return Snapshot([result], Run(str(path.parents[min(depth, len(path.parents) - 1)])))


def is_side_file(path: Path) -> bool:
    """Returns whether the file is in a benchmark's folder, and is not its `new/estimates.json`."""
    estimates = path.parent.parent / "new" / "estimates.json"
    return path != estimates and estimates.exists()


def from_messages(messages: Sequence[Any]) -> list[Snapshot] | None:
    done = [
        message for message in messages if isinstance(message, dict) and message.get("reason") == "benchmark-complete"
    ]
    if repeated := [id for id, uses in Counter(message["id"] for message in done).items() if uses > 1]:
        raise ValueError(f"two benchmarks are named {repeated[0]!r}")
    return [Snapshot(list(map(_of_message, done)))] if done else None


def _of_message(message: Mapping[str, Any]) -> Result:
    trials = _per_iteration(message.get("measured_values"), message.get("iteration_count"))
    return Result(name(message["id"]), number(message["typical"]["estimate"]), str(message["typical"]["unit"]), trials)


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    """A new run starts where a benchmark of one target comes again. A name in two targets gets each one's as well."""
    runs: list[dict[tuple[str, str], Result]] = []
    failed: dict[int, str] = {}
    starts: list[int] = []
    builds: dict[str, str] = {}  # of each target, since cargo last finished building
    before = target = build = ""
    for at, line in enumerate(lines):
        if failures.RUST.match(line):
            failed.setdefault(max(len(runs) - 1, 0), failures.quoted(line))
        if running := _RUNNING.match(line):
            target, build = running[1], running[2]
        elif line.lstrip().startswith("Finished "):
            builds = {}
        elif result := _result(lines, at, before):
            key = target, result.metric
            if target and builds.setdefault(" ".join(key), build) != build:
                raise UnreadableLineError(at, "has a name that a target of another crate uses too", _RENAME)
            if not runs or key in runs[-1]:
                runs.append({})
                starts.append(at)
            runs[-1][key] = result
        before = line if line.strip() else before
    for start, (earlier, run) in zip(starts[1:], pairwise(runs), strict=True):
        # Cargo names its targets on standard error, which `| tee` leaves out.
        if not target and 2 * len(earlier.keys() & run.keys()) <= max(len(earlier), len(run)):
            raise UnreadableLineError(start, "repeats a name, in what does not look like another run", _RENAME)
    return [Snapshot(_told_apart(own), Run(failure=failed.get(at, ""))) for at, own in enumerate(runs)] or None


def _result(lines: Sequence[str], at: int, before: str) -> Result | None:
    line = lines[at]
    if "bench: " in line and not line.startswith("test ") and _FIGURES.search(line):  # it printed after its name
        start = next(filter(None, map(_ANNOUNCED.match, reversed(lines[:at]))), None)
        line = f"{start[0]} {line}" if start else line
    if "bench: " in line and (start := _ANNOUNCED.match(line)) and (figures := _FIGURES.search(line)):
        return Result(name(start[1]), number(figures[1].replace(",", "")), figures[2])
    if "time:" in line and (found := _TIME.match(line)) and not _GARBLED.fullmatch(found[3]):
        return Result(name(found[1].strip() or before), number(found[2]), found[3])  # a long name has a line of its own
    if _MEANT.search(line):
        raise UnreadableLineError(at, "is cut short or garbled", "Give the output of `cargo bench` whole, in UTF-8.")
    return None


def _told_apart(run: Mapping[tuple[str, str], Result]) -> list[Result]:
    uses = Counter(metric for _, metric in run)
    return [
        replace(result, metric=f"{metric} [{target}]") if uses[metric] > 1 else result
        for (target, metric), result in run.items()
    ]


def _per_iteration(times: Any, iterations: Any) -> list[float]:
    return [time / count for time, count in zip(numbers(times), numbers(iterations), strict=False) if count >= 1]
