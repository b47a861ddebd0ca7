"""Go's benchmark text, also inside the events of `go test -json`."""

import re
from collections.abc import Sequence
from typing import Any

from perfsift.ingest.results.snapshots import Result, Snapshot, moment, name, number
from perfsift.measurements import Run

_RESULT = re.compile(r"(Benchmark(?![a-z])\S*)\s+\d+((?:\s+[-+]?(?:[\d.]+(?:e[-+]?\d+)?|NaN|Inf)\s+[^\s\d]\S*)+)\s*$")
_SETTING = re.compile(r"([a-z][^\s:A-Z]*):\s+(.*)")
_BETTER = re.compile(r"Unit\s+(\S+)\s.*\bbetter=(higher|lower)")
_OF_THE_PACKAGE = ("goos", "goarch", "cpu", "pkg")


def text_of_events(events: Sequence[Any]) -> list[str] | None:
    if not all(isinstance(event, dict) and "Action" in event for event in events):
        return None
    packages: dict[str, list[str]] = {}  # they run side by side, and a line may come in pieces
    for event in events:
        packages.setdefault(str(event.get("Package")), []).append(str(event.get("Output", "")))
    return [line for pieces in packages.values() for line in "".join(pieces).splitlines()]


def from_text(lines: Sequence[str]) -> list[Snapshot] | None:
    """A new run starts where a setting such as `commit:` takes a new value, or a package starts again."""
    runs: list[tuple[dict[str, str], list[tuple[str, float, str]]]] = []
    settings: dict[str, str] = {}
    higher: dict[str, bool] = {}
    packages: set[str] = set()
    is_new = True
    for line in lines:
        if result := _RESULT.match(line):
            if is_new:
                runs.append((dict(settings), []))
                packages.clear()
            is_new = False
            packages.add(package := settings.get("pkg", ""))
            benchmark, figures = f"{package}.{name(result[1])}".lstrip("."), result[2].split()
            runs[-1][1].extend(
                (benchmark, number(value), unit) for value, unit in zip(figures[::2], figures[1::2], strict=True)
            )
        elif setting := _SETTING.match(line):
            key, value = setting[1], setting[2].strip()
            is_new |= value in packages if key == "pkg" else key not in _OF_THE_PACKAGE and _is_new(key, value, runs)
            settings[key] = value
        elif better := _BETTER.match(line):
            higher[better[1]] = better[2] == "higher"
    return [_snapshot(own, figures, higher) for own, figures in runs] or None


def _is_new(key: str, value: str, runs: Sequence[tuple[dict[str, str], Any]]) -> bool:
    """A line that a benchmark printed looks like a setting, but was not there when the run began."""
    return bool(runs) and runs[-1][0].get(key, value) != value


def _snapshot(settings: dict[str, str], figures: Sequence[tuple[str, float, str]], higher: dict[str, bool]) -> Snapshot:
    results = [
        Result(benchmark if unit == "ns/op" else f"{benchmark} {unit}", value, unit, higher_is_better=higher.get(unit))
        for benchmark, value, unit in figures
    ]
    time = next((moment(settings[key]) for key in ("commit-time", "date", "time") if key in settings), None)
    notes = {key: value for key, value in settings.items() if key not in ("pkg", "commit")}
    return Snapshot(results, Run("", time, settings.get("commit"), notes))
