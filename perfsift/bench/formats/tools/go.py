"""Go's benchmark text, also inside the events of `go test -json`."""

import math
import re
from collections.abc import Sequence
from typing import Any

from perfsift.bench.formats.snapshots import Result, Snapshot, UnreadableLineError, name, number, timestamp
from perfsift.bench.formats.tools import environments, failures
from perfsift.bench.formats.tools.go_lines import RESULT, STARTED, rejoined
from perfsift.bench.measurements import Run

_SETTING = re.compile(r"([a-z][^\s:A-Z]*):\s+(.*)")
_BETTER = re.compile(r"Unit\s+(\S+)\s.*\bbetter=(higher|lower)")
_FAILED = re.compile(r"--- FAIL: (Benchmark\S*)")
_PASSED = re.compile(r"ok\s+(\S+)\s+\d")
_FAILED_PACKAGE = re.compile(r"FAIL\t(\S+)(?: \[\w+ failed\]|\t[\d.]+s)\s*$")
_OF_THE_RUN = ("commit", "commit-time")
_OF_THE_PACKAGE = ("goos", "goarch", "cpu", "pkg")
_FAILURE = ""  # in place of a unit

Figure = tuple[str, float, str]  # a benchmark, a value and its unit


def text_of_events(events: Sequence[Any]) -> list[str] | None:
    if not all(isinstance(event, dict) and "Action" in event for event in events):
        return None
    packages: dict[str, list[str]] = {}  # they run side by side, and a line may come in pieces
    for event in events:
        packages.setdefault(str(event.get("Package")), []).append(str(event.get("Output", "")))
    return [line for pieces in packages.values() for line in "".join(pieces).splitlines(keepends=True)]


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    """A new run starts where a package comes again, `commit:` changes, or a name comes again under a new setting."""
    lines = rejoined(lines)
    _check_packages(lines)
    runs: list[tuple[dict[str, str], list[tuple[str, float, str]]]] = []
    settings: dict[str, str] = {}
    higher: dict[str, bool] = {}
    packages: set[str] = set()
    failed: dict[int, str] = {}
    seen: set[str] = set()
    is_new, has_changed = True, False
    for line in lines:
        if result := RESULT.match(line) or _FAILED.search(line):
            package = settings.get("pkg", "")
            benchmark = f"{package}.{name(result[1])}".lstrip(".")
            if is_new or (has_changed and benchmark in seen):
                runs.append((dict(settings), []))
                packages, seen = set(), set()
            is_new = has_changed = False
            packages.add(package)
            seen.add(benchmark)
            figures = ["NaN", _FAILURE] if result.re is _FAILED else result[2].split()
            runs[-1][1].extend(
                (benchmark, number(value), unit) for value, unit in zip(figures[::2], figures[1::2], strict=True)
            )
        elif setting := _SETTING.match(line):
            key, value = setting[1], setting[2].strip()
            # A line that a benchmark printed looks like a setting too.
            changes = bool(runs) and key not in _OF_THE_PACKAGE and settings.get(key, value) != value
            is_new |= value in packages if key == "pkg" else changes and key in _OF_THE_RUN
            has_changed |= changes and key in runs[-1][0]
            settings[key] = value
        elif better := _BETTER.match(line):
            higher[better[1]] = better[2] == "higher"
        if failures.GO.match(line):
            failed.setdefault(max(len(runs) - 1, 0), failures.quoted(line))
    if not runs and (broken := [found[1] for found in map(_FAILED_PACKAGE.match, lines) if found]):
        runs.append((settings, [(package, math.nan, _FAILURE) for package in broken]))  # before its first benchmark
    if STARTED.match(last := next((line for line in reversed(lines) if line.strip()), "")):
        failed.setdefault(len(runs) - 1, f"the output ends at {failures.quoted(last)}")
    return [_snapshot(own, figures, higher, failed.get(at, "")) for at, (own, figures) in enumerate(runs)] or None


def _check_packages(lines: Sequence[str]) -> None:
    """Without its `pkg:` lines, one name in two packages would pass for two trials."""
    if any(line.startswith("pkg: ") for line in lines):
        return
    owners: dict[str, str] = {}
    results: dict[str, int] = {}
    for at, line in enumerate(lines):
        if result := RESULT.match(line):
            results[result[1]] = at
        elif passed := _PASSED.match(line):
            for benchmark, own in results.items():
                if owners.setdefault(benchmark, passed[1]) != passed[1]:
                    raise UnreadableLineError(own, "has a name that another package uses", "Keep Go's `pkg:` lines.")
            results = {}


def _without_failed(figures: Sequence[Figure], processors: str | None) -> list[Figure]:
    """A benchmark that failed has no value, whatever it printed. Go names it with or without GOMAXPROCS."""
    suffix = f"-{processors}" if processors not in (None, "1") else ""
    failed = dict.fromkeys(benchmark.removesuffix(suffix) for benchmark, _, unit in figures if unit == _FAILURE)
    parents = (
        {benchmark[: slash.start()] for benchmark, _, _ in figures for slash in re.finditer("/", benchmark)}
        if failed
        else set()
    )
    kept = [figure for figure in figures if figure[0].removesuffix(suffix) not in failed]
    return kept + [(benchmark + suffix, math.nan, "ns/op") for benchmark in failed if benchmark not in parents]


def _snapshot(settings: dict[str, str], figures: Sequence[Figure], higher: dict[str, bool], failure: str) -> Snapshot:
    environment = environments.of_go(settings, [benchmark for benchmark, _, unit in figures if unit != _FAILURE])
    results = [
        Result(benchmark if unit == "ns/op" else f"{benchmark} {unit}", value, unit, higher_is_better=higher.get(unit))
        for benchmark, value, unit in _without_failed(figures, environment.get("GOMAXPROCS"))
    ]
    time = next((timestamp(settings[key]) for key in ("commit-time", "date", "time") if key in settings), None)
    notes = {key: value for key, value in settings.items() if key not in ("pkg", "commit")}
    return Snapshot(results, Run("", time, settings.get("commit"), notes, environment, failure))
