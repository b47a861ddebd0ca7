"""The runs of a test whose source has rows and columns: a CSV file, or the answer to a query."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from perfsift.bench.otava.changes import History
from perfsift.bench.otava.definitions import Definition
from perfsift.bench.otava.selection import Selection
from perfsift.tables.numbers import parse_numbers
from perfsift.tables.table import Column, Table


def table_history(
    test: Definition, selection: Selection, table: Table, times: Mapping[int, float], cells: Mapping[str, Sequence[Any]]
) -> History:
    """`times` has the rows to choose from, and `cells` the attributes of all rows."""
    start, end = selection.span()
    rows = [row for row, time in times.items() if start <= time < end]
    metrics = selection.chosen(test.metrics)
    whole = [table[test.metrics[name].column or name] for name in metrics]
    texts = [(column.heading, column.texts()) for column in whole]
    columns = [Column(heading, [column[row] for row in rows]) for heading, column in texts]
    # Otava knows only decimal points, whatever the delimiter.
    selected = replace(table, place=lambda row: table.place(rows[row]), usual_mark=".", takes_flags=False)
    parsed = parse_numbers(selected, columns, None)
    return History(
        [times[row] for row in rows],
        {name: values for name, (values, _) in zip(metrics, parsed, strict=True)},
        {name: test.metrics[name].direction for name in metrics},
        {name: [column[row] for row in rows] for name, column in cells.items()},
    )
