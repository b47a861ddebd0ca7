"""Writes the verdicts of triage as labelled series, which `evaluate` scores detectors on."""

import json
import math
from pathlib import Path

from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.units import format_time
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import REAL
from perfsift.state import State
from perfsift.store import Store


def export_labels(store: Store, services: list[str], folder: Path) -> int:
    """Returns the number of series. A duplicate says nothing of its own series, and is left out."""
    triages = State(store).triage.read()
    judged = State(store).regressions.by_id([id for id, one in triages.items() if one.mark in (*REAL, "false")])
    judged = [one for one in judged if one.trace.times and (not services or one.service in services)]
    if not judged:
        raise TooLittleDataError("there are no verdicts to export", "Mark regressions as fixed, expected or false.")
    labels = {f"{one.id}.csv": _changes(one) if triages[one.id].mark in REAL else [] for one in judged}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError("this folder is not empty", "Name a new one.", str(folder))
        for one in judged:
            points = zip(one.trace.times, one.trace.values, strict=True)
            rows = (f"{format_time(time)},{value if math.isfinite(value) else ''}\n" for time, value in points)
            (folder / f"{one.id}.csv").write_text("time,value\n" + "".join(rows))
        (folder / "labels.json").write_text(json.dumps(labels, indent=1, sort_keys=True) + "\n")
    except OSError as error:
        raise InputError(f"cannot write there ({error.strerror})", "Name another folder.", str(folder)) from error
    return len(judged)


def _changes(regression: Regression) -> list[int]:
    """The rows at which it began and, if the series reaches so far, ended."""
    times = regression.trace.times
    rows = (sum(time < edge for time in times) for edge in (regression.started, regression.life.recovered) if edge)
    return [row for row in rows if 0 < row < len(times)]
