"""What a user may say about files of results, where the files leave it open."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

ROWS = "rows"


@dataclass(frozen=True)
class Reading:
    """Names of metrics may hold the wildcards `*` and `?`."""

    metrics: Sequence[str] = ()  # only these
    higher_is_better: Sequence[str] = ()
    lower_is_better: Sequence[str] = ()
    attributes: Sequence[str] = ()  # columns that describe a run, though they hold numbers
    series_by: Sequence[str] = ()  # columns whose values tell one series from another
    order_by: str | None = None  # a column, or ROWS for the order as given
    newest_first: bool = False
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    by_branch: bool = False  # whoever reads keeps the runs of each branch apart
    takes_flags: bool = True  # whether the command has a flag for each of these, for messages to name
