"""The one parser of times as tables and logs spell them. Those without a zone are UTC.

`parse_times` knows the spellings. `column_times` and `required_times` apply it to a column; `time_column` finds one.
"""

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
from perfsift.core.units import DAY, parse_time
from perfsift.tables.headings import role_of
from perfsift.tables.names import clean, words
from perfsift.tables.numbers import by_decimal_mark, first_text, holds_numbers, is_gap, parse_cell
from perfsift.tables.order import moves_one_way, run_numbers
from perfsift.tables.table import Column, Table, Timestamps

LATEST = 2**32  # the year 2106
EARLIEST_NUMBER = 10**8  # 1973: smaller numbers are row numbers, offsets or a spreadsheet's days

_LONGEST_TEXT = 200  # the patterns below take quadratic time
_REMEDY = "Write an ISO 8601 time, such as 2026-03-02T14:30:00Z, or epoch seconds."
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{6})?")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_ROUNDED = re.compile(r"\d(?:[.,]\d{0,7})?[eE]\+?\d+")  # as a spreadsheet shortens a long number
_ZONE_BEFORE_OFFSET = re.compile(r"(?:GMT|UTC)(?=[-+]\d)|\(.*\)$")  # dateutil takes GMT+1 to lie west of Greenwich
_MANY_TEXTS = 20_000  # from here, pyarrow saves more time than it takes to load
_MONTH = r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\w{{3,9}},? )?(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d\d|\d\d?\. ?\d\d?\. ?(?:19|20)\d\d"
    rf"|\d\d?(?:\w\w|\.)?[ -]{_MONTH},?[ -]\d\d|{_MONTH} +\d\d?\b|{_MONTH} \d\d?\w\w,|(?:19|20)\d{{6}}T\d\d)",
    re.IGNORECASE,
)
_SHORT_DATE = re.compile(r"\d\d\.\d\d\.\d\d\b")  # or a version, unless the heading says otherwise
_CLOCK = re.compile(r"\d\d?:\d\d.{0,20}")
_SERIAL, _SERIAL_OF_1970 = re.compile(r"[345]\d{4}(?:[.,]\d+)?"), 25569
_EPOCH_RANGES = [(6e8 * 1000**power, 4e9 * 1000**power) for power in range(4)]  # from 1989, in s, ms, µs and ns
_COMPACT_RANGES = [(1990e4, 2100e4), (1990e10, 2100e10)]  # 20260302 and 20260302143000


class AmbiguousDateError(InputError):
    """A date may have the day or the month first."""


def parse_times(texts: Sequence[str], place: Callable[[int], str], day_first: bool | None = None) -> Ints:
    """Returns epoch seconds for the times of one file, which together tell whether the day or month comes first."""
    day_first = _day_comes_first(texts, place) if day_first is None else day_first
    seconds = np.zeros(len(texts), np.int64)
    for index, text in enumerate(texts):
        try:
            seconds[index] = _parse(text.strip(), day_first)
        except (ValueError, ArithmeticError):
            cause = f"{shown(text)} is not a time that perfsift can be sure of"
            raise InputError(cause if text.strip() else "the time is missing", _REMEDY, place(index)) from None
    _check_times(seconds, texts.__getitem__, place)
    return seconds


def column_times(table: Table, column: Column, day_first: bool | None = None) -> Floats:
    """Returns epoch seconds for each row, and NaN for a gap."""
    if isinstance(column.cells, Timestamps):
        return column.cells.seconds
    if _is_serial(column) and (days := run_numbers(column)) is not None:
        return np.where((days > 0) & (days < 1e5), np.round((days - _SERIAL_OF_1970) * DAY), np.nan)
    if isinstance(column.cells, np.ndarray):
        with suppress(ValueError):
            return _from_epoch(column.cells).astype(float)
    texts, codes = column.coded()
    with suppress(ValueError, OverflowError):
        return _all_alike(texts)[codes]
    filled = [code for code, text in enumerate(texts) if not is_gap(text)]
    seconds = np.full(len(texts), np.nan)
    try:
        seconds[filled] = parse_times(
            [clean(texts[code]) for code in filled], lambda at: table.place(column.first_row(filled[at])), day_first
        )
    except InputError as error:
        if not table.takes_flags:
            raise
        remedy = f"{error.remedy} Or keep the rows in their order with --order-by rows."
        if isinstance(error, AmbiguousDateError):
            remedy = "--dates day-first or --dates month-first settles it."
        raise InputError(error.cause, remedy, error.place) from None
    return seconds[codes]


def required_times(table: Table, column: Column) -> Ints:
    """Returns whole epoch seconds for each row. A gap is an error, and so is a time before 1970 or after 2106."""
    if isinstance(column.cells, np.ndarray):
        with suppress(ValueError):
            return _from_epoch(column.cells)
    seconds = column_times(table, column)
    _check_times(seconds, column.text, table.place)
    return seconds.astype(np.int64)


def time_column(columns: Sequence[Column]) -> Column | None:
    """Returns the column that says when each row was measured."""
    dates, _ = split_dates([column for column in columns if may_be_time(column)])
    return dates[0] if dates else None


def may_be_time(column: Column) -> bool:
    """Returns whether its heading names a time, or else its cells are dates."""
    if (role := role_of(column.heading)) not in (None, "value"):
        return role == "time"
    if holds_numbers(column):
        return "time" in words(column.heading) and _holds_dates(column, True) and moves_one_way(column)
    return _holds_dates(column, False)


def split_dates(candidates: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    """Returns those that hold dates, the likeliest first, and the others. Times of day are joined to the first."""
    candidates = sorted(candidates, key=lambda column: role_of(column.heading) != "time")
    dates, others = [column for column in candidates if _holds_dates(column, True)], []
    for column in [column for column in candidates if column not in dates]:
        if dates and _CLOCK.fullmatch(first_text(column)) and ":" not in first_text(dates[0]):
            pairs = zip(dates[0].texts(), column.texts(), strict=True)
            dates[0] = Column(dates[0].heading, [f"{day.strip()} {time}".strip() if day else "" for day, time in pairs])
        else:
            others.append(column)
    return dates, others


def _holds_dates(column: Column, by_heading: bool) -> bool:
    """Returns whether its first value is a date. A number counts as one only if the heading names a time."""
    text = first_text(column)
    if by_heading and (cell := parse_cell(text)) and cell.by_mark and not cell.unit:
        return _is_serial(column) or any(
            low <= max(cell.by_mark.values()) < high for low, high in _EPOCH_RANGES + _COMPACT_RANGES
        )
    return bool(_DATE.match(text) or (by_heading and _SHORT_DATE.match(text)))


def _is_serial(column: Column) -> bool:
    """Returns whether it holds a spreadsheet's serial dates (days since 1900), which only the heading can tell."""
    return not {"date", "datetime", "timestamp"}.isdisjoint(words(column.heading)) and bool(
        _SERIAL.fullmatch(first_text(column))
    )


def _check_times(seconds: Ints | Floats, written: Callable[[int], str], place: Callable[[int], str]) -> None:
    if len(seconds) and not 0 <= seconds.min() <= seconds.max() < LATEST:
        index = int(((seconds >= 0) & (seconds < LATEST)).argmin())
        raise InputError(f"{shown(written(index))} is not a time between 1970 and 2106", _REMEDY, place(index))


def _all_alike(texts: Sequence[str]) -> Floats:
    """Returns epoch seconds if all are epoch numbers or all are ISO 8601, many times as fast as `parse_times`."""
    if all(map(str.isdecimal, texts)):
        return _from_epoch(np.array(texts, np.int64)).astype(float)
    if len(texts) >= _MANY_TEXTS:
        import pyarrow as pa

        kind = pa.timestamp("ns", "UTC" if datetime.fromisoformat(texts[0]).tzinfo else None)
        with suppress(pa.ArrowInvalid):
            nanoseconds: Ints = pa.array(texts, pa.string()).cast(kind).cast(pa.int64()).to_numpy()
            return nanoseconds // 1000 / 10**6
    if any(map(str.isdecimal, texts)):  # `fromisoformat` would take some epoch numbers for dates
        raise ValueError("numbers among other times")
    times = map(datetime.fromisoformat, texts)
    return np.array([(time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp() for time in times])


def _from_epoch(numbers: Ints | Floats) -> Ints:
    """Returns seconds for numbers of seconds, milli-, micro- or nanoseconds, which their size tells apart."""
    seconds = numbers.copy()
    with np.errstate(invalid="ignore"):
        for _ in ("ms", "us", "ns"):
            np.floor_divide(seconds, 1000, out=seconds, where=seconds >= 1e11, casting="unsafe")
    if len(seconds) and not EARLIEST_NUMBER <= seconds.min() <= seconds.max() < LATEST:
        raise ValueError("not all are epoch numbers")
    return seconds.astype(np.int64, copy=False)


def _parse(text: str, day_first: bool) -> int:
    if len(text) > _LONGEST_TEXT:
        raise ValueError(text)
    if compact := _COMPACT_DATE.fullmatch(text):
        return parse_time(f"{compact[1]}T{compact[2] or '00'}")
    if numbers := by_decimal_mark(text):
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
    first, second = (parser.parse(text, default=datetime(2000 + n, n, n, tzinfo=UTC), tzinfos=_zone) for n in (1, 3))
    if first != second:
        raise ValueError(text)
    return math.floor(first.timestamp())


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
