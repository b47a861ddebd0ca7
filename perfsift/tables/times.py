"""Times as tables and logs spell them. Those without a zone are UTC."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

import numpy as np
from dateutil import parser

from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints
from perfsift.core.source import shown
from perfsift.core.units import parse_time
from perfsift.tables.counts import readings

LATEST = 2**32  # the year 2106
EARLIEST_NUMBER = 10**8  # 1973: smaller numbers are row numbers, offsets or a spreadsheet's days

_LONGEST_TEXT = 200  # the patterns below take quadratic time
_REMEDY = "Write an ISO 8601 time, such as 2026-03-02T14:30:00Z, or epoch seconds."
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{6})?")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_ROUNDED = re.compile(r"\d(?:[.,]\d{0,7})?[eE]\+?\d+")  # as a spreadsheet shortens a long number
_ZONE_BEFORE_OFFSET = re.compile(r"(?:GMT|UTC)(?=[-+]\d)|\(.*\)$")  # dateutil takes GMT+1 to lie west of Greenwich


class AmbiguousDateError(InputError):
    """A date may have the day or the month first."""


def parse_times(texts: Sequence[str], place: Callable[[int], str], day_first: bool | None = None) -> Ints:
    """Epoch seconds for the times of one file, which together tell whether the day or the month comes first."""
    day_first = _day_comes_first(texts, place) if day_first is None else day_first
    seconds = np.zeros(len(texts), np.int64)
    for index, text in enumerate(texts):
        try:
            seconds[index] = _parse(text.strip(), day_first)
        except (ValueError, ArithmeticError):
            cause = f"{shown(text)} is not a time that perfsift can be sure of"
            raise InputError(cause if text.strip() else "the time is missing", _REMEDY, place(index)) from None
    check_times(seconds, texts.__getitem__, place)
    return seconds


def from_epoch(numbers: Ints | Floats, place: Callable[[int], str]) -> Ints:
    """Seconds from numbers of seconds, milliseconds, microseconds or nanoseconds, which their size tells apart."""
    seconds = _in_seconds(numbers)
    check_times(seconds, numbers.__getitem__, place, EARLIEST_NUMBER)
    return seconds.astype(np.int64, copy=False)


def check_times(
    seconds: Ints | Floats, written: Callable[[int], object], place: Callable[[int], str], earliest: int = 0
) -> None:
    wrong = ~((seconds >= earliest) & (seconds < LATEST))
    if wrong.any():
        index = int(wrong.argmax())
        raise InputError(f"{shown(written(index))} is not a time of our days", _REMEDY, place(index))


def _in_seconds(numbers: Ints | Floats) -> Ints | Floats:
    seconds = numbers.copy()
    with np.errstate(invalid="ignore"):
        for _ in ("ms", "us", "ns"):
            np.floor_divide(seconds, 1000, out=seconds, where=seconds >= 1e11, casting="unsafe")
    return seconds


def _parse(text: str, day_first: bool) -> int:
    if len(text) > _LONGEST_TEXT:
        raise ValueError(text)
    if compact := _COMPACT_DATE.fullmatch(text):
        return parse_time(f"{compact[1]}T{compact[2] or '00'}")
    if numbers := readings(text):
        number = int(text) if text.isdecimal() else math.floor(next(iter(numbers.values())))
        while 10**11 <= number < 10**20:
            number //= 1000
        if number < EARLIEST_NUMBER or _ROUNDED.fullmatch(text):
            raise ValueError(text)
        return number
    with suppress(ValueError):
        return parse_time(text)
    text = _YEAR_LAST.sub(lambda parts: _year_first(parts, day_first), _ZONE_BEFORE_OFFSET.sub("", text))
    # dateutil fills in what is left out, so a whole date is one that two defaults agree on.
    one, other = (parser.parse(text, default=datetime(2000 + n, n, n, tzinfo=UTC), tzinfos=_zone) for n in (1, 3))
    if one != other:
        raise ValueError(text)
    return math.floor(one.timestamp())


def _year_first(parts: re.Match[str], day_first: bool) -> str:
    day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
    year = parts[4] if len(parts[4]) == 4 else f"20{parts[4]}"
    return date(int(year), int(month), int(day)).isoformat()


def _zone(name: str | None, offset: int | None) -> tzinfo:
    if name and offset is None:
        raise ValueError(f"{name} names different zones in different countries")
    return timezone(timedelta(seconds=offset or 0))


def _day_comes_first(texts: Sequence[str], place: Callable[[int], str]) -> bool:
    dates = {index: parts for index, text in enumerate(texts) if (parts := _YEAR_LAST.search(text))}
    if any(int(parts[1]) > 12 or parts[2] == "." for parts in dates.values()):  # no country writes month.day.year
        return True
    if any(int(parts[3]) > 12 for parts in dates.values()):
        return False
    for index, parts in dates.items():
        if int(parts[1]) != int(parts[3]):
            cause = f"{shown(texts[index])} may have the day or the month first"
            raise AmbiguousDateError(cause, "Write dates with the year first, such as 2026-03-02 14:30.", place(index))
    return True
