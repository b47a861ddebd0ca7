"""Which rows of a long table belong to one benchmark."""

import logging

import numpy as np

from perfsift.bench.formats.outcomes import unfinished
from perfsift.bench.formats.reading import Reading
from perfsift.bench.formats.roles import Roles
from perfsift.core.model import Ints
from perfsift.tables.headings import role_of
from perfsift.tables.names import matches, words
from perfsift.tables.table import Column, Table, group_codes, rows_by_code, split_groups

_MANY_MORE = 1.5  # a column names series if it makes this many times as many rows distinct

log = logging.getLogger(__name__)


def settle_names(table: Table, roles: Roles, reading: Reading) -> None:
    """Moves the columns that differ within one run to `roles.names`, since they tell series apart."""
    length, settled = len(table), [*reading.series_by, *reading.attributes]
    names, notes = (
        [column for column in own if not matches(column.heading, settled)] for own in (roles.names, roles.notes)
    )
    if not roles.of_runs:
        first = notes[0] if notes and notes[0] is table.columns[0] and not role_of(notes[0].heading) else None
        if first and not roles.names and 1 < len(first.coded()[0]) <= length / 2:
            _move(first, roles.notes, roles.names)
        return
    for column in names:
        if len(column.coded()[0]) == length > 1 and _count(group_codes(roles.of_runs, length)) == length:
            _move(column, roles.names, roles.notes)  # it names the runs
    notes = [column for column in notes if len(column.coded()[0]) > 1 and not unfinished([column], length).any()]
    if not notes and len(roles.metrics) < 2:
        return
    apart = group_codes([*roles.of_runs, *roles.names, *filter(None, [roles.trial])], length)
    for column in notes:
        count, finer = len(column.coded()[0]), split_groups(apart, column)
        is_branch = words(column.heading) == ("branch",)
        if is_branch and reading.by_branch:
            apart = finer
        elif count <= length / 2 and _count(finer) >= _MANY_MORE * _count(apart):
            _move(column, roles.notes, roles.names)
            apart = finer
        elif is_branch:
            remedy = "--series-by branch keeps them apart, and --attribute branch says that they are one history."
            remedy = remedy if table.takes_flags else "Keep the rows of one branch."
            log.warning("%s: runs of %d branches are mixed. %s", table.source, count, remedy)
    _find_parameters(roles, apart, reading)


def _find_parameters(roles: Roles, apart: Ints, reading: Reading) -> None:
    """Moves a column of numbers, such as a size, to `roles.names` if every run has a row for each of its values."""
    for column in roles.metrics[:-1]:
        if _count(apart) < 2 or 2 * _count(apart) > len(apart):
            return
        if not role_of(column.heading) and not matches(column.heading, reading.metrics):
            count, finer = len(column.coded()[0]), split_groups(apart, column)
            if count > 1 and _count(finer) == count * _count(apart):
                _move(column, roles.metrics, roles.names)
                apart = finer


def _count(codes: Ints) -> int:
    return int(codes.max(initial=-1)) + 1


def _move(column: Column, origin: list[Column], target: list[Column]) -> None:
    origin.remove(column)
    target.append(column)


def benchmarks(table: Table, roles: Roles) -> dict[str, Ints]:
    """Returns the rows of each benchmark by its name. A wide table gives all its rows under an empty name."""
    if not roles.names or not len(table):
        return {"": np.arange(len(table))}
    pieces: dict[str, list[Ints]] = {}  # spellings that differ only in their spaces are one name
    for rows in sorted(rows_by_code(group_codes(roles.names, len(table))), key=lambda rows: rows[0]):
        parts = [_part(column, rows[0], len(roles.names) > 1) for column in roles.names]
        pieces.setdefault(" ".join(filter(None, parts)), []).append(rows)
    return {name: np.sort(np.concatenate(own)) for name, own in pieces.items()}


def _part(column: Column, row: int, is_one_of_many: bool) -> str:
    """Returns a cell's part of a benchmark's name. A parameter is named after its column, as in `threads=4`."""
    text = column.text(row)
    is_name = role_of(column.heading) == "name" and not column.heading.casefold().startswith("param")
    return f"{column.heading}={text}" if text and not is_name and (is_one_of_many or text[0].isdigit()) else text
