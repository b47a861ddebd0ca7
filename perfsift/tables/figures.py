"""Single figures in running text, where no column can settle their decimal mark or unit."""

import re

from perfsift.tables.names import without_colour
from perfsift.tables.numbers import LARGEST, parse_cell
from perfsift.tables.quantities import factor, scale


def figure(text: str, mark: str = ".") -> float | None:
    """The decimal `mark` settles `1,234`, and `1,5` needs none. Times become seconds, and sizes bytes."""
    if not (cell := parse_cell(text)) or not cell.readings:
        return None
    value = cell.readings.get(mark, next(iter(cell.readings.values())))
    for base in ("s", "B"):
        if cell.unit and scale(cell.unit).kind == scale(base).kind:
            value *= factor(cell.unit, base)
    return value if abs(value) <= LARGEST else None


def last_figure(line: str) -> float | None:
    """The one that ends a line, such as `total: 12.5 ms`."""
    words = re.split(r"\s+|=|(?<=\D):", without_colour(line).strip())
    if len(words) > 1 and not any(map(str.isdigit, words[-1])):
        return figure(" ".join(words[-2:]))
    return figure(words[-1])
