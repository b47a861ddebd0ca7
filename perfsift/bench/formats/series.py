"""From a table, wide or long, to its series."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from perfsift.bench.formats.directions import is_higher_better, stated_direction
from perfsift.bench.formats.grouping import benchmarks, settle_names
from perfsift.bench.formats.outcomes import failure_in, names_a_failure, unfinished
from perfsift.bench.formats.reading import ROWS, Reading
from perfsift.bench.formats.roles import Roles, find_roles
from perfsift.bench.measurements import Measurements, Run, SomeRuns
from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints
from perfsift.core.source import shown
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean, words
from perfsift.tables.numbers import parse_numbers
from perfsift.tables.order import chronological, is_monotone, run_numbers
from perfsift.tables.quantities import common_units, convert, factor, unit_in
from perfsift.tables.table import Column, Table, distinct, group_codes
from perfsift.tables.times import column_times

_MARKS = {"point": ".", "comma": ",", None: None}
_RUN_HEADING = re.compile(r"(?:run|build|v)?[ _#-]?\d[\d.:/ TZ+-]*|[0-9a-f]{7,40}", re.IGNORECASE)
_OF_QUANTITIES = re.compile(r"(?:metric|measure|measurement|series|variable)(?:name)?")
_OF_A_BENCHMARK = re.compile(r"^(?:test|bench|bm_)|_test$|::", re.IGNORECASE)
_OF_WORK = re.compile(r"[km]?(?:op|it|elem)|[kmgt]?i?b(?:ytes)?/", re.IGNORECASE)  # `alloc` in ops/s is a benchmark

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Rows(Sequence[Run]):
    length: int
    roles: Roles
    times: Floats | None

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, row: Any) -> Any:
        label, revision = (
            column.text(row) if column else "" for column in (self.roles.counter or self.roles.id, self.roles.revision)
        )
        time = None if self.times is None or math.isnan(self.times[row]) else math.floor(self.times[row])
        notes = {column.heading: text for column in self.roles.notes if (text := column.text(row))}
        return Run(label, time, revision or None, notes, failure=failure_in(notes))


def table_series(table: Table, reading: Reading) -> list[Measurements]:
    """Returns a series for each benchmark and column of values, with its runs in order and its values in one unit."""
    table = _with_runs_as_rows(table)
    roles = find_roles(table, reading)
    settle_names(table, roles, reading)
    parsed = dict(zip(roles.metrics, parse_numbers(table, roles.metrics, _MARKS[reading.decimal]), strict=True))
    # An empty column is an unused one, unless all are empty in what is plainly a table of results.
    filled = {column: found for column, found in parsed.items() if not np.isnan(found[0]).all()}
    failed = {
        column: found
        for column, found in parsed.items()
        if column not in filled and (column.unit or unit_in(column.heading)) and names_a_failure(column)
    }
    parsed = (filled and filled | failed) or (
        parsed if any(role_of(column.heading) for column in table.columns) else {}
    )
    is_unfinished = unfinished(
        [*roles.notes, *(column for column in roles.metrics if column not in filled)], len(table)
    )
    parsed = {column: (np.where(is_unfinished, np.nan, values), unit) for column, (values, unit) in parsed.items()}
    times = _times(table, roles, reading)
    runs, keys = _Rows(len(table), roles, times), _keys(table, roles, times, reading)
    same_run = group_codes(roles.of_runs, len(table)) if roles.trial and roles.of_runs else None
    series, is_unsorted = [], False
    for name, rows in benchmarks(table, roles).items():
        own_keys = [key[rows] for key in keys.values()]
        is_unsorted |= bool(own_keys) and not is_monotone(own_keys[0])
        ordered = SomeRuns(runs, rows[chronological(own_keys, len(rows), reading.newest_first)])
        for column, (values, unit) in parsed.items():
            is_plain = name and (len(parsed) == 1 or role_of(column.heading) == "value")
            metric = name if is_plain else f"{name} {column.heading}".strip() or "value"
            stated = unit or column.unit or unit_in(column.heading)
            if roles.unit and stated and not unit and len(parsed) == 1:
                _check_agreement(table, roles.unit, rows, stated)
            elif roles.unit and not stated:
                _check_units(table, roles.unit, rows[np.abs(values[rows]) > 0])
            for part, factors, target, suffix in _in_one_unit(ordered, roles, stated):
                quantity = _quantity(roles, part.rows, target)
                higher = _is_higher_better(table, roles, part.rows, column.heading, quantity, target)
                target = target or unit_in(metric)
                measured = Measurements(
                    table.source,
                    metric + suffix,
                    values[part.rows] * factors,
                    part,
                    target,
                    bool(higher),
                    directed=higher is not None,
                )
                if column.trials:
                    trials = [column.trials.get(row, np.empty(0)) for row in part.rows.tolist()]
                    measured = replace(measured, replicates=list(map(np.multiply, trials, factors)))
                series.append(measured if same_run is None else _with_trials(measured, same_run[part.rows]))
    if is_unsorted and not reading.order_by and table.takes_flags:
        remedy = "--order-by rows or --repo orders them otherwise."
        log.info("%s: the rows are sorted by %s. %s", table.source, shown(next(iter(keys)).heading), remedy)
    return series


def _with_runs_as_rows(table: Table) -> Table:
    """Returns the table transposed if it has a row for each benchmark and a column for each date, commit or version."""
    runs = [column.heading for column in table.columns[1:]]
    if len(runs) < 3 or not all(map(_RUN_HEADING.fullmatch, runs)):
        return table
    names = table.columns[0].texts()
    if not names or len(set(names)) < len(names) or any(map(_RUN_HEADING.fullmatch, names)):
        return table
    is_hash = all(len(run) >= 7 and run.isalnum() for run in runs) and not all(map(str.isdecimal, runs))
    kind = "commit" if is_hash else "date" if len(re.findall(r"\d\d+", runs[0])) >= 3 else "version"
    rows = zip(*(column.texts() for column in table.columns[1:]), strict=True)
    columns = [Column(kind, runs), *map(Column, distinct(names), rows)]
    return replace(table, columns=columns, place=lambda row: f"{table.source}: column {row + 2}")


def _times(table: Table, roles: Roles, reading: Reading) -> Floats | None:
    try:
        day_first = reading.dates == "day-first" if reading.dates else None
        return column_times(table, roles.time, day_first) if roles.time else None
    except InputError:
        if reading.order_by and roles.order is not roles.time:
            return None
        raise


def _keys(table: Table, roles: Roles, times: Floats | None, reading: Reading) -> dict[Column, Floats]:
    """Returns the columns that the rows are sorted by, each as numbers."""
    if reading.order_by == ROWS:
        return {}
    keys = {roles.time: times} if roles.time and times is not None and roles.order in (None, roles.time) else {}
    if roles.order and not keys:
        numbers = run_numbers(roles.order)
        return {roles.order: column_times(table, roles.order, None) if numbers is None else numbers}
    if (column := roles.counter or roles.id) and (numbers := run_numbers(column)) is not None:
        keys |= {column: numbers} if roles.counter or is_monotone(numbers) else {}
    return keys


def _check_units(table: Table, units: Column, rows: Ints) -> None:
    """Refuses a value without a unit among values of the same benchmark that have one."""
    texts, codes = units.coded()
    is_bare = np.array([not clean(text) for text in texts], bool)[codes[rows]]
    if is_bare.any() and not is_bare.all():
        cause = (
            f"this value has no unit, though others of its series are in {shown(units.text(rows[is_bare.argmin()]))}"
        )
        raise InputError(cause, "Fill in the unit.", table.place(int(rows[is_bare.argmax()])))


def _check_agreement(table: Table, units: Column, rows: Ints, stated: str) -> None:
    """A column of units must not contradict the unit that the only column of values states."""
    texts, codes = units.coded()
    for code, first in zip(*np.unique(codes[rows], return_index=True), strict=True):
        if (by := convert(clean(texts[code]), stated)) != 1 and not math.isnan(by):
            cause = f"the unit {shown(texts[code])} contradicts the {shown(stated)} of the column of values"
            raise InputError(cause, "State the unit in one place.", table.place(int(rows[first])))


def _in_one_unit(runs: SomeRuns, roles: Roles, unit: str) -> Iterator[tuple[SomeRuns, Floats, str, str]]:
    """Yields the runs, their conversion factors, their unit and a suffix for their name, for each kind of unit."""
    if unit or not roles.unit or not len(runs):
        yield runs, np.ones(len(runs)), unit, ""
        return
    texts, codes = roles.unit.coded()
    used, codes = np.unique(codes[runs.rows], return_inverse=True)
    units = [unicodedata.normalize("NFKC", clean(texts[code])).rstrip(".") for code in used]
    targets = common_units([units[code] for code in codes.tolist()])
    factors = np.array([factor(written, targets[written]) for written in units])[codes]
    kinds = list(dict.fromkeys(targets[written] for written in units))
    for kind in kinds:
        own = np.array([targets[written] == kind for written in units])[codes]
        yield SomeRuns(runs.runs, runs.rows[own]), factors[own], kind, f" {kind}" if len(kinds) > 1 else ""


def _quantity(roles: Roles, rows: Ints, unit: str) -> str:
    """Returns the name of what a long table's rows measure, such as `latency`. A test's name does not count."""
    texts = {"".join(words(column.heading)): column.text(rows[0]) for column in roles.names} if len(rows) else {}
    name = "" if _OF_A_BENCHMARK.search(texts.get("name", "")) or _OF_WORK.match(unit) else texts.get("name", "")
    return next((text for heading, text in texts.items() if _OF_QUANTITIES.fullmatch(heading)), name)


def _is_higher_better(table: Table, roles: Roles, rows: Ints, heading: str, quantity: str, unit: str) -> bool | None:
    if roles.direction and len(rows) and (text := roles.direction.text(rows[-1])):
        if (said := stated_direction(text)) is None:
            raise InputError(f"{shown(text)} is not a direction", "Write higher or lower.", table.place(rows[-1]))
        return said != (words(roles.direction.heading)[0] in ("lower", "smaller"))
    by_heading, by_rows = is_higher_better(unit, heading), is_higher_better(unit or unit_in(quantity), quantity)
    if by_heading is None or (role_of(heading) == "value" and by_rows is not None):
        return by_rows
    return by_heading


def _with_trials(series: Measurements, same_run: Ints) -> Measurements:
    """Returns the series with the rows of each run as its trials, and their median as its value."""
    _, firsts, codes = np.unique(same_run, return_index=True, return_inverse=True)
    order = np.argsort(firsts[codes], kind="stable")
    bounds = np.searchsorted(firsts[codes][order], [*np.sort(firsts), len(order)])
    pieces = (series.values[order[start:end]] for start, end in pairwise(bounds))
    trials = [piece[~np.isnan(piece)] for piece in pieces]
    values = np.array([np.median(of_run) if len(of_run) else np.nan for of_run in trials])
    shown_by = np.sort(firsts)  # a trial that failed speaks for its run
    for at in np.flatnonzero(np.isnan(series.values[order])).tolist():
        if series.runs[int(order[at])].failure:
            shown_by[np.searchsorted(bounds, at, "right") - 1] = order[at]
    return replace(series.take(shown_by), values=values, replicates=trials)
