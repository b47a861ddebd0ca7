"""What `analyze` prints, in the shapes that scripts written for Otava expect."""

import json
import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import takewhile
from typing import Any

from tabulate import tabulate

from perfsift.bench.otava.changes import Change, Findings
from perfsift.core.errors import printable


def as_json(test: str, findings: Findings) -> str:
    history = findings.history
    groups = [
        {
            "time": history.times[index],
            "attributes": history.attributes_at(index),
            "changes": [_fields(change, history.times[index]) for change in changes],
        }
        for index, changes in findings.by_run().items()
    ]
    return json.dumps({test: groups}, default=str)


def _fields(change: Change, time: float) -> dict[str, Any]:
    sides = change.sides
    figures = {
        "magnitude": sides.magnitude,
        "mean_before": sides.mean_before,
        "stddev_before": sides.std_before,
        "mean_after": sides.mean_after,
        "stddev_after": sides.std_after,
        "pvalue": sides.p_value,
    }
    start = {"metric": change.metric, "index": sides.index, "time": time}
    return (
        start
        | {"forward_change_percent": f"{change.forward_percent:.0f}"}
        | {key: f"{figure:f}" for key, figure in figures.items()}
    )


def as_regressions(test: str, findings: Findings) -> str:
    lines = []
    for index, changes in findings.by_run().items():
        if worse := [regression_line(change, "\t") for change in changes if change.is_regression]:
            lines += [moment(findings.history.times[index]), *worse]
    test = printable(test)
    return "\n".join([f"Regressions in {test}:", *lines]) if lines else f"No regressions found in {test}."


def regression_line(change: Change, gap: str) -> str:
    levels = f"{change.sides.mean_before:#8.3g}{gap}--> {change.sides.mean_after:#8.3g}"
    return f"    {printable(change.metric):16}:{gap}{levels}{gap}({change.forward_percent:+6.1f}%)"


def as_log(test: str, findings: Findings) -> str:
    """Return a table of the runs, with each change between the two runs that it separates."""
    history = findings.history
    notes = {name: column for name, column in history.attributes.items() if name != "time"}
    columns = [
        list(map(moment, history.times)),
        *([printable(cell) if isinstance(cell, str) else cell for cell in column] for column in notes.values()),
        *([None if math.isnan(value) else value for value in column.tolist()] for column in history.values.values()),
    ]
    headings = list(map(printable, ["time", *notes, *_shortened(list(history.values))]))
    heading, rule, *rows = tabulate(zip(*columns, strict=True), headings).split("\n")
    widths = list(map(len, rule.split()))
    for index, changes in reversed(findings.by_run().items()):
        percents = {change.metric: f"{change.forward_percent:+.1f}%" for change in changes}
        cells = list(
            zip([""] * (1 + len(notes)) + [percents.get(name, "") for name in history.values], widths, strict=True)
        )
        dots = "".join(("·" if text else " ") * width + "  " for text, width in cells)
        rows[index:index] = dots, "".join(f"{text:>{width}}  " for text, width in cells), dots
    return "\n".join([heading, rule, *rows])


def _shortened(metrics: Sequence[str]) -> list[str]:
    """Return the names without the dotted prefix that all of them share."""
    starts = zip(*(name.split(".")[:-1] for name in metrics), strict=False)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, starts)))
    return [".".join(name.split(".")[shared:]) for name in metrics]


def moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S %z}"


OUTPUTS: dict[str, Callable[[str, Findings], str]] = {
    "log": as_log,
    "json": as_json,
    "regressions_only": as_regressions,
}
