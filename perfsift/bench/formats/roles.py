"""What each column of a table is for: told by its heading, its cells and the user's flags."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from perfsift.bench.formats.directions import is_higher_better, stated_direction
from perfsift.bench.formats.outcomes import is_flag
from perfsift.bench.formats.reading import ROWS, Reading
from perfsift.core.errors import InputError
from perfsift.core.source import shown
from perfsift.tables.headings import Role, role_of
from perfsift.tables.names import matches, words
from perfsift.tables.numbers import first_text, holds_numbers, parse_cell
from perfsift.tables.order import moves_one_way, run_numbers
from perfsift.tables.quantities import unit_in
from perfsift.tables.table import Column, Table
from perfsift.tables.times import may_be_time, split_dates

_FIGURE = re.compile(r"[\s<>~≈]*-?\d[\d.,]*+(?:[ ±(*]|\+/?-|$)")


@dataclass
class Roles:
    metrics: list[Column] = field(default_factory=list)
    names: list[Column] = field(default_factory=list)  # together they tell one series from another
    notes: list[Column] = field(default_factory=list)  # they describe a run
    time: Column | None = None
    counter: Column | None = None
    id: Column | None = None  # a number that need not rise
    revision: Column | None = None
    trial: Column | None = None
    unit: Column | None = None
    direction: Column | None = None
    order: Column | None = None  # the user's choice

    @property
    def of_runs(self) -> list[Column]:
        return [column for column in (self.time, self.counter or self.id, self.revision) if column]


def find_roles(table: Table, reading: Reading) -> Roles:
    _check_named(table, reading)
    found: dict[Role | None, list[Column]] = defaultdict(list)
    order = next((column for column in table.columns if matches(column.heading, [reading.order_by or ROWS])), None)
    order = None if reading.order_by in (None, ROWS) else order
    for column in table.columns:
        role = _role(column, reading)
        found["counter" if column is order and role is None else role].append(column)
    _settle_times(found)
    metrics = found[None]
    has_order = any(found[role] for role in ("time", "counter", "id", "revision"))
    if not has_order and len(metrics) > 1 and metrics[0] is table.columns[0] and _counts_rows(metrics[0], reading):
        found["counter"].append(metrics.pop(0))

    def take(role: Role) -> Column | None:
        return found[role].pop(0) if found[role] else None

    roles = Roles(metrics, found.pop("name", []), [], take("time"), take("counter"), take("id"), order=order)
    roles.revision, roles.trial = take("revision") or take("version"), take("trial")
    roles.unit, roles.direction = take("unit"), take("direction")
    roles.notes = [column for role, columns in found.items() if role for column in columns]
    return roles


def _check_named(table: Table, reading: Reading) -> None:
    order = [reading.order_by] if reading.order_by and reading.order_by != ROWS else []
    for flag, patterns in (("--series-by", reading.series_by), ("--order-by", order)):
        for pattern in patterns:
            if not any(matches(column.heading, [pattern]) for column in table.columns):
                headings = ", ".join(shown(column.heading) for column in table.columns[:20])
                raise InputError(
                    f"there is no column {shown(pattern)}", f"Give {flag} one of {headings}.", table.source
                )


def _role(column: Column, reading: Reading) -> Role | None:
    """Returns the column's role, or None for a metric."""
    role = role_of(column.heading)
    if matches(column.heading, reading.series_by):
        return "name"
    if matches(column.heading, reading.attributes):
        return "note"
    if column.heading.casefold() in map(str.casefold, reading.metrics) and holds_numbers(column):
        return None
    if is_flag(column):
        return "note"
    if role == "name" and not words(column.heading)[0].startswith(("param", "signature")) and holds_numbers(column):
        return None if first_text(column) else "note"
    if role == "direction" and all(stated_direction(text) is None for text in column.coded()[0]):
        return "note"  # such as upload and download
    if role not in (None, "value"):
        return role
    if may_be_time(column):
        return "time"
    return None if holds_numbers(column) or _is_meant_as_numbers(column) else "note"


def _is_meant_as_numbers(column: Column) -> bool:
    """Returns True for such as a `latency` of `12 ± 1`, which should get an error and not pass for a note."""
    is_quantity = role_of(column.heading) or is_higher_better(unit_in(column.heading), column.heading) is not None
    return bool(is_quantity) and sum(bool(_FIGURE.match(text)) for text in column.coded()[0]) > 1


def _settle_times(found: dict[Role | None, list[Column]]) -> None:
    """A column called `time` may hold dates, times of day, a count, or how long the benchmark took."""
    dates, others = split_dates(found["time"])
    found["time"] = [column for column in dates if role_of(column.heading) == "time"] or dates
    found["note"] += [column for column in dates if column not in found["time"] and role_of(column.heading)]
    for column in others:
        if words(column.heading) == ("time",) and _is_duration(column, found):
            found[None].append(column)
        else:
            is_cyclic = words(column.heading)[-1:] in [("day",), ("week",), ("month",)]
            found["id" if dates or is_cyclic else "counter"].append(column)


def _is_duration(column: Column, found: dict[Role | None, list[Column]]) -> bool:
    """Returns whether a column of numbers called `time` is how long the benchmark took, and not when it ran."""
    if not (first := parse_cell(first_text(column))) or not first.by_mark:
        return False
    if not found[None] or column.unit:
        return True
    if moves_one_way(column) or any(role_of(other.heading) == "value" for other in found[None]):
        return False
    numbers = run_numbers(column)
    is_whole = numbers is not None and not first.unit and not np.modf(numbers[np.isfinite(numbers)])[0].any()
    return not is_whole or any(found[role] for role in ("time", "counter", "revision"))


def _counts_rows(column: Column, reading: Reading) -> bool:
    """Returns whether the column counts 1, 2, 3 and so on, and so numbers the runs whatever its heading is."""
    if role_of(column.heading) or unit_in(column.heading) or matches(column.heading, reading.metrics):
        return False
    numbers = run_numbers(column)
    return numbers is not None and moves_one_way(column) and bool((np.abs(np.diff(numbers)) == 1).all())
