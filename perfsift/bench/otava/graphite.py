"""The tests whose runs are in Graphite, where events tell each run's commit and version."""

import ast
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from perfsift.bench.otava.changes import History
from perfsift.bench.otava.definitions import BRANCH, Definition
from perfsift.bench.otava.selection import Selection
from perfsift.core.errors import InputError
from perfsift.core.units import DAY
from perfsift.ingest.metrics.graphite import Graphite

_ATTRIBUTES = {"run": "run_id", "branch": "branch", "version": "version", "commit": "commit"}


def path_of(test: Definition, metric: str, branch: str | None) -> str:
    prefix = test.branch_prefix if branch and test.branch_prefix else test.prefix
    if BRANCH in prefix and not (branch := branch or test.base_branch):
        raise InputError(f"its prefix has {BRANCH}", "Give --branch.")
    return f"{prefix.replace(BRANCH, branch or '')}.{test.metrics[metric].suffix}"


def read_graphite(test: Definition, selection: Selection, graphite: Graphite) -> History:
    if unknown := [name for name in selection.attrs or () if name not in _ATTRIBUTES]:
        raise InputError(f"runs have no attribute {unknown[0]!r}", f"They have {', '.join(_ATTRIBUTES)}.", "--attrs")
    tags = [*test.tags, *filter(None, [selection.branch])]
    paths = {name: path_of(test, name, selection.branch) for name in selection.chosen(test.metrics)}
    start, end = _span(graphite, tags, selection)
    found = {target.name: target for target in graphite.series(list(dict.fromkeys(paths.values())), start, end)}
    series = {name: found[path] for name, path in paths.items() if path in found}
    if not series:
        raise InputError(f"Graphite has no series such as {next(iter(paths.values()))}", "Check prefix and suffix.")
    times = np.unique(np.concatenate([target.times for target in series.values()]))
    values = {name: np.full(len(times), np.nan) for name in series}
    for name, target in series.items():
        values[name][np.searchsorted(times, target.times)] = target.values
    step = math.gcd(DAY, *times.tolist()) if len(times) > 1 else DAY  # Graphite rounds times down to its own step
    events = {when // step * step: data for when, data in _events(graphite, tags, start, end)}
    attributes = {
        name: [events.get(time, {}).get(_ATTRIBUTES[name]) for time in times.tolist()]
        for name in selection.attrs or _ATTRIBUTES
    }
    return History(times.tolist(), values, {name: test.metrics[name].direction for name in series}, attributes)


def _span(graphite: Graphite, tags: Sequence[str], selection: Selection) -> tuple[int, int]:
    def times_of(commit: str | None, version: str | None) -> list[int]:
        if not commit and not version:
            return []
        events = _events(graphite, [*tags, *filter(None, [version])], *map(int, Selection().span()))
        if not (times := [when for when, data in events if version or data.get("commit") == commit]):
            raise InputError(f"no event of the last year is of {commit or version}", "Check it, and the test's tags.")
        return times

    if since := times_of(selection.since_commit, selection.since_version):
        selection = replace(selection, since=since[-1] // DAY * DAY)
    if until := times_of(selection.until_commit, selection.until_version):
        selection = replace(selection, until=until[0])
    start, end = selection.span()
    # Graphite leaves out the point at the start of a span and keeps that at its end, and so Otava does.
    return int(start) + (not since), int(end) + 1


def _events(graphite: Graphite, tags: Sequence[str], start: int, end: int) -> list[tuple[int, dict[str, Any]]]:
    events = []
    for event in graphite.events(tags, start, end):
        if event.get("what") == "Performance Test" and isinstance(event.get("when"), int | float):
            data = {key: value for key, value in _data(event.get("data")).items() if value not in ("", "null")}
            events.append((int(event["when"]), data))
    return events


def _data(written: Any) -> dict[str, Any]:
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            written = parse(written) if isinstance(written, str) else written
    return written if isinstance(written, dict) else {}
