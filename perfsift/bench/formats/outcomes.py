"""The cells in which a table says that a row's run failed or was skipped, so that its figures are no results."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from perfsift.core.model import Mask
from perfsift.tables.names import clean, words
from perfsift.tables.table import Column

_STATUS = r"(?:(?:run|test|build|job|bench|benchmark)_)?(?:status|state|outcome|result|conclusion|verdict)"
_EXIT_CODE = r"exit_?(?:code|status)|return_?code"
_FAILED = re.compile(
    rf"{_STATUS} \W*(?:fail(?:ed|ure)?|error(?:ed)?|crash(?:ed)?|time[d _-]*out|killed|aborted|cancell?ed|oom\w*)\b.*"
    rf"|(?:{_EXIT_CODE}) -?[1-9]\d*(?:\.0)?|(?:ok|success|succeeded|passed) (?:false|no|0)"
    r"|(?:failed|error) (?:true|yes)|(?:error(?:_message)?|exception) (?!none$|null$|false$)[a-z]{4}.*",
    re.IGNORECASE,
)
_HEADING = re.compile(rf"{_STATUS}|{_EXIT_CODE}|ok|success|succeeded|passed|failed|error|error_message|exception")
_IN_PLACE_OF_A_VALUE = re.compile(
    r"error|fail(?:ed|ure)?|time ?out|timed out|crash(?:ed)?|inf(?:inity)?", re.IGNORECASE
)
_SKIPPED = re.compile(rf"{_STATUS} skip(?:ped)?", re.IGNORECASE)


def failure_in(notes: Mapping[str, str]) -> str:
    """Returns the heading and text of the first cell that says that the run failed, or nothing."""
    return next(
        (f"{heading} {text}" for heading, text in notes.items() if _FAILED.fullmatch(_with_heading(heading, text))), ""
    )


def is_unfinished(heading: str, text: str) -> bool:
    """Whether this cell says that its row failed or was skipped."""
    return bool(_FAILED.fullmatch(cell := _with_heading(heading, text)) or _SKIPPED.fullmatch(cell))


def unfinished(columns: Sequence[Column], length: int) -> Mask:
    """Returns a mask of the rows that failed or were skipped."""
    rows = np.zeros(length, bool)
    for column in (column for column in columns if _HEADING.fullmatch("_".join(words(column.heading)))):
        texts, codes = column.coded()
        rows |= np.array([is_unfinished(column.heading, text) for text in texts], bool)[codes]
    return rows


def is_flag(column: Column) -> bool:
    """Returns whether the column is a `success` of 1 or 0, and so no count."""
    return words(column.heading) in (("success",), ("ok",), ("passed",)) and set(column.coded()[0]) in (
        {"0", "1"},
        {"0"},
    )


def names_a_failure(column: Column) -> bool:
    """Whether a cell has a word such as `timeout` in place of its value."""
    return any(_IN_PLACE_OF_A_VALUE.fullmatch(text.strip()) for text in column.coded()[0])


def _with_heading(heading: str, text: str) -> str:
    return f"{'_'.join(words(heading))} {clean(text)}"
