"""Writes the verdicts of triage as labelled series, which `evaluate` scores detectors on."""

import json
import math
from pathlib import Path

from perfsift.core.errors import InputError, TooLittleDataError
from perfsift.core.units import format_time
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import REAL
from perfsift.state import State


def export_labels(state: State, services: list[str], folder: Path) -> int:
    """Returns the number of series. A duplicate says nothing of its own series, and is left out."""
    triages = state.triage.read()
    judged = state.regressions.by_id([id for id, triage in triages.items() if triage.mark in (*REAL, "false")])
    judged = [
        regression
        for regression in judged
        if regression.trace.times and (not services or regression.service in services)
    ]
    if not judged:
        raise TooLittleDataError("there are no verdicts to export", "Mark regressions as fixed, expected or false.")
    labels = {
        f"{regression.id}.csv": _changes(regression) if triages[regression.id].mark in REAL else []
        for regression in judged
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError("this folder is not empty", "Name a new one.", str(folder))
        for regression in judged:
            points = zip(regression.trace.times, regression.trace.values, strict=True)
            rows = (f"{format_time(time)},{value if math.isfinite(value) else ''}\n" for time, value in points)
            (folder / f"{regression.id}.csv").write_text("time,value\n" + "".join(rows))
        (folder / "labels.json").write_text(json.dumps(labels, indent=1, sort_keys=True) + "\n")
    except OSError as error:
        raise InputError(f"cannot write there ({error.strerror})", "Name another folder.", str(folder)) from error
    return len(judged)


def _changes(regression: Regression) -> list[int]:
    """The rows at which it began and, if the series reaches so far, ended."""
    times = regression.trace.times
    rows = (sum(time < edge for time in times) for edge in (regression.started, regression.life.recovered) if edge)
    return [row for row in rows if 0 < row < len(times)]
