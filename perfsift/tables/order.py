"""The order of a table's rows."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from perfsift.core.model import Floats, Ints
from perfsift.tables.numbers import parse_cell
from perfsift.tables.table import Column

_NUMBERED = re.compile(r"(\D*)(\d{1,15})(\D*)")
_ENOUGH_ROWS = 5  # for a steady rise not to be chance


def run_numbers(column: Column) -> Floats | None:
    """Returns the numbers in cells such as `12`, `#12` or `nightly-12`, or None if the column has none."""
    with suppress(ValueError):
        return np.asarray(column.cells, float)
    texts, codes = column.coded()
    cells = [parse_cell(text) for text in texts]
    if all(cells):
        return np.array([max(cell.by_mark.values(), default=np.nan) for cell in cells if cell])[codes]
    parts = [_NUMBERED.fullmatch(text.strip()) for text in texts]
    if len({(part[1], part[3]) for part in parts if part}) == 1 and 2 * parts.count(None) < len(parts):
        return np.array([float(part[2]) if part else np.nan for part in parts])[codes]
    return None


def is_monotone(key: Floats) -> bool:
    steps = np.diff(key[np.isfinite(key)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def moves_one_way(column: Column) -> bool:
    """Returns whether its numbers only rise or only fall, as those of a counter or a clock do."""
    numbers = run_numbers(column)
    return numbers is not None and len(np.unique(numbers)) >= _ENOUGH_ROWS and is_monotone(numbers)


def chronological(keys: Sequence[Floats], length: int, newest_first: bool) -> Ints:
    """Returns the rows, stably sorted by the first key and then the next. One without a key stays after the last."""
    rows = np.arange(length)
    if keys and len(known := keys[0][np.isfinite(keys[0])]):
        newest_first |= bool(known[0] > known[-1]) and is_monotone(known)  # so that ties are turned round too
    rows = rows[::-1] if newest_first else rows
    filled = []
    for key in reversed(keys):
        last_known = np.maximum.accumulate(np.where(np.isfinite(key[rows]), np.arange(length), 0))
        filled.append(np.nan_to_num(key[rows][last_known], nan=-np.inf, posinf=-np.inf))
    return rows[np.lexsort(filled)] if filled else rows
