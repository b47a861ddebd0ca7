"""From a table, wide or long, to its series."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from perfsift.errors import InputError
from perfsift.ingest.results import quantities
from perfsift.ingest.results.headings import role_of
from perfsift.ingest.results.moments import chronological, counts_of, is_monotone, parse_moments
from perfsift.ingest.results.names import clean, matches, words
from perfsift.ingest.results.numbers import parse_numbers
from perfsift.ingest.results.reading import ROWS, Reading
from perfsift.ingest.results.roles import Roles, combined, find_roles
from perfsift.ingest.results.table import Column, Table
from perfsift.ingest.source import shown
from perfsift.measurements import Measurements, Run, SomeRuns
from perfsift.model import Floats, Ints

_SAYS_HIGHER = {"higher", "high", "up", "more", "max", "bigger", "1", "+1", "true", "yes"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Rows(Sequence[Run]):
    length: int
    roles: Roles
    times: Floats | None

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, row: Any) -> Any:
        roles = self.roles
        time = None if self.times is None or math.isnan(self.times[row]) else math.floor(self.times[row])
        notes = {column.heading: text for column in roles.notes if (text := _text(column, row))}
        return Run(_text(roles.counter or roles.id, row), time, _text(roles.revision, row) or None, notes)


def table_series(table: Table, reading: Reading) -> list[Measurements]:
    table = table.with_runs_as_rows()
    roles = find_roles(table, reading)
    _settle_names(table, roles, reading)
    mark = {"point": ".", "comma": ",", None: None}[reading.decimal]
    parsed = dict(zip(roles.metrics, parse_numbers(table, roles.metrics, mark), strict=True))
    # An empty column beside full ones is an unused one. Alone, it is a series with too little data.
    parsed = {column: found for column, found in parsed.items() if not np.isnan(found[0]).all()} or parsed
    times = _times(table, roles, reading)
    runs, keys = _Rows(len(table), roles, times), _keys(table, roles, times, reading)
    same_run = combined(roles.of_runs, len(table)) if roles.trial and roles.of_runs else None
    series, is_scrambled = [], False
    for name, rows in _groups(table, roles):
        own = [key[rows] for key in keys.values()]
        is_scrambled |= bool(own) and not is_monotone(own[0])
        rows = rows[chronological(own, len(rows), reading.newest_first)]
        shared = SomeRuns(runs, rows)
        for column, (values, unit) in parsed.items():
            is_plain = name and (len(parsed) == 1 or role_of(column.heading) == "value")
            metric = name if is_plain else f"{name} {column.heading}".strip()
            whole = _series(Measurements(table.source, metric, values[rows], shared, unit), column, roles, rows)
            series += [one if same_run is None else _with_trials(one, same_run[rows]) for one in whole]
    if is_scrambled and not reading.order_by:
        heading = shown(next(iter(keys)).heading)
        log.info(
            "%s: the rows are sorted by %s. --order-by rows or --repo orders them otherwise.", table.source, heading
        )
    return series


def _text(column: Column | None, row: int) -> str:
    return clean(Column("", column.cells[row : row + 1]).texts()[0]) if column else ""


def _settle_names(table: Table, roles: Roles, reading: Reading) -> None:
    """Which columns tell series apart: those that differ between the rows of one run."""
    if not (roles.names or roles.notes):
        return
    length, chosen = len(table), [*reading.series_by, *reading.attributes]
    if not roles.of_runs:
        unknown = [one for one in roles.notes if not role_of(one.heading) and not matches(one.heading, chosen)]
        if (
            not roles.names
            and unknown
            and unknown[0] is table.columns[0]
            and 1 < len(unknown[0].coded()[0]) <= length / 2
        ):
            roles.names.append(roles.notes.pop(roles.notes.index(unknown[0])))
        return
    for column in [one for one in roles.names if not matches(one.heading, chosen)]:
        if len(column.coded()[0]) == length == len(np.unique(combined(roles.of_runs, length))) > 1:  # names of runs
            roles.notes.append(roles.names.pop(roles.names.index(column)))
    apart = combined([*roles.of_runs, *roles.names, *filter(None, [roles.trial])], length)
    for column in [one for one in roles.notes if not matches(one.heading, chosen)]:
        texts, codes = column.coded()
        finer = np.unique(apart * len(texts) + codes, return_inverse=True)[1]
        if 1 < len(texts) <= length / 2 and finer.max() + 1 >= 1.5 * (apart.max() + 1):
            roles.names.append(roles.notes.pop(roles.notes.index(column)))
            apart = finer
        elif words(column.heading) == ("branch",) and len(texts) > 1 and not reading.by_branch:
            remedy = "--series-by branch keeps them apart, and --attribute branch says that they are one history."
            log.warning("%s: runs of %d branches are mixed. %s", table.source, len(texts), remedy)


def _times(table: Table, roles: Roles, reading: Reading) -> Floats | None:
    try:
        day_first = reading.dates == "day-first" if reading.dates else None
        return parse_moments(table, roles.time, day_first) if roles.time else None
    except InputError:
        if reading.order_by and roles.order is not roles.time:
            return None
        raise


def _keys(table: Table, roles: Roles, times: Floats | None, reading: Reading) -> dict[Column, Floats]:
    """What the rows are sorted by."""
    if reading.order_by == ROWS:
        return {}
    keys = {roles.time: times} if roles.time and times is not None and roles.order in (None, roles.time) else {}
    if roles.order and not keys:
        numbers = counts_of(roles.order)
        return {roles.order: parse_moments(table, roles.order, None) if numbers is None else numbers}
    if (column := roles.counter or roles.id) and (numbers := counts_of(column)) is not None:
        keys |= {column: numbers} if roles.counter or is_monotone(numbers) else {}
    return keys


def _groups(table: Table, roles: Roles) -> Iterator[tuple[str, Ints]]:
    """The name and the rows of each benchmark in a long table, and all rows of a wide one."""
    if not roles.names or not len(table):
        yield "", np.arange(len(table))
        return
    codes = combined(roles.names, len(table))
    order = np.argsort(codes, kind="stable")
    groups: dict[str, list[Ints]] = {}
    for rows in sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0]):
        parts = [
            (role_of(one.heading) == "name" and "param" not in one.heading.casefold(), one.heading, _text(one, rows[0]))
            for one in roles.names
        ]
        name = " ".join(
            text if is_name or len(parts) == 1 else f"{heading}={text}" for is_name, heading, text in parts if text
        )
        groups.setdefault(name, []).append(rows)
    yield from ((name, np.sort(np.concatenate(pieces))) for name, pieces in groups.items())


def _series(series: Measurements, column: Column, roles: Roles, rows: Ints) -> Iterator[Measurements]:
    """The series in one unit and with its direction; or several, where its units do not convert."""
    unit = series.unit or column.unit or quantities.unit_in(column.heading) or quantities.unit_in(series.metric)
    values, parts = series.values, {unit: series.values}
    factors = np.ones(len(rows))
    if roles.unit and not series.unit and not quantities.unit_in(column.heading):
        cells = roles.unit.cells
        texts, codes = Column("", [str(cells[row]) for row in rows.tolist()]).coded()
        units = ["" if text == "nan" else clean(text) for text in texts]
        targets = quantities.common_units([units[code] for code in codes.tolist()])
        factors = np.array([quantities.factor(one, targets[one]) for one in units])[codes]
        kinds = np.array([targets[one] for one in units])[codes]
        parts = {
            str(one) or unit: np.where(kinds == one, values * factors, np.nan) for one in dict.fromkeys(kinds)
        } or parts
    said = _text(roles.direction, rows[-1]).casefold() if len(rows) else ""
    for unit, values in parts.items():
        higher = quantities.is_higher_better(series.metric, unit) or (
            not unit and quantities.is_higher_better(column.heading, "")
        )
        if roles.direction and said:
            is_inverse = words(roles.direction.heading)[0] in ("lower", "smaller")
            higher = (said.replace("_", " ").split()[0] in _SAYS_HIGHER) != is_inverse
        trials = None
        if column.trials:
            trials = [column.trials.get(row, np.empty(0)) * by for row, by in zip(rows.tolist(), factors, strict=True)]
        metric = series.metric if len(parts) == 1 else f"{series.metric} {unit}"
        yield replace(series, metric=metric, values=values, unit=unit, higher_is_better=higher, replicates=trials)


def _with_trials(series: Measurements, same_run: Ints) -> Measurements:
    """The rows of each run become its trials, and their median its value."""
    _, firsts, codes = np.unique(same_run, return_index=True, return_inverse=True)
    order = np.argsort(firsts[codes], kind="stable")
    bounds = np.searchsorted(firsts[codes][order], [*np.sort(firsts), len(order)])
    pieces = (series.values[order[start:end]] for start, end in pairwise(bounds))
    trials = [piece[~np.isnan(piece)] for piece in pieces]
    values = np.array([np.median(one) if len(one) else np.nan for one in trials])
    return replace(series.take(np.sort(firsts)), values=values, replicates=trials)
