"""When the rows of a table were measured, and so in which order they stand."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from perfsift.core.errors import InputError
from perfsift.core.model import Floats, Ints
from perfsift.core.units import DAY
from perfsift.tables.names import clean, words
from perfsift.tables.numbers import parse_cell
from perfsift.tables.table import Column, Table
from perfsift.tables.times import AmbiguousDateError, from_epoch, parse_times

_MONTH = r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\w{{3,9}},? )?(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d\d|\d\d?\. ?\d\d?\. ?(?:19|20)\d\d"
    rf"|\d\d?(?:\w\w|\.)?[ -]{_MONTH},?[ -]\d\d|{_MONTH} +\d\d?\b|{_MONTH} \d\d?\w\w,|(?:19|20)\d{{6}}T\d\d)",
    re.IGNORECASE,
)
_SHORT_DATE = re.compile(r"\d\d\.\d\d\.\d\d\b")  # or a version, unless the heading says otherwise
_CLOCK = re.compile(r"\d\d?:\d\d.{0,20}")
_SERIAL, _SERIAL_OF_1970 = re.compile(r"[345]\d{4}(?:[.,]\d+)?"), 25569
_COUNTED = re.compile(r"(\D*)(\d{1,15})(\D*)")
_EPOCH_RANGES = [(6e8 * 1000**power, 4e9 * 1000**power) for power in range(4)]  # from 1989, in s, ms, µs and ns
_COMPACT_RANGES = [(1990e4, 2100e4), (1990e10, 2100e10)]  # 20260302 and 20260302143000


def first_text(column: Column) -> str:
    cells = Column("", column.cells[:100]).texts()
    return next((clean(text) for text in cells if (cell := parse_cell(text)) is None or cell.readings), "")


def holds_dates(column: Column, by_heading: bool) -> bool:
    """Numbers count as times only under a heading that says so."""
    text = first_text(column)
    if by_heading and (cell := parse_cell(text)) and cell.readings and not cell.unit:
        return _is_serial(column) or any(
            low <= max(cell.readings.values()) < high for low, high in _EPOCH_RANGES + _COMPACT_RANGES
        )
    return bool(_DATE.match(text) or (by_heading and _SHORT_DATE.match(text)))


def _is_serial(column: Column) -> bool:
    """Whether these are a spreadsheet's days, which only a heading can tell from a duration."""
    return not {"date", "datetime", "timestamp"}.isdisjoint(words(column.heading)) and bool(
        _SERIAL.fullmatch(first_text(column))
    )


def holds_times_of_day(column: Column) -> bool:
    return bool(_CLOCK.fullmatch(first_text(column)))


def parse_moments(table: Table, column: Column, day_first: bool | None) -> Floats:
    """Epoch seconds, and NaN for an empty cell."""
    if _is_serial(column) and (days := counts_of(column)) is not None:
        return np.where((days > 0) & (days < 1e5), np.round((days - _SERIAL_OF_1970) * DAY), np.nan)
    texts, codes = column.coded()
    with suppress(ValueError, OverflowError):  # many times as fast as the general way
        if not texts[0].isdecimal():
            moments = map(datetime.fromisoformat, texts)
            return np.array([(one if one.tzinfo else one.replace(tzinfo=UTC)).timestamp() for one in moments])[codes]
    said = [code for code, text in enumerate(texts) if (cell := parse_cell(text)) is None or cell.readings]

    def place(index: int) -> str:
        return table.place(int(np.argmax(codes == said[index])))

    seconds = np.full(len(texts), np.nan)
    try:
        seconds[said] = _seconds([clean(texts[code]) for code in said], place, day_first)
    except InputError as error:
        if not table.takes_flags:
            raise
        remedy = f"{error.remedy} Or keep the rows in their order with --order-by rows."
        if isinstance(error, AmbiguousDateError):
            remedy = "--dates day-first or --dates month-first settles it."
        raise InputError(error.cause, remedy, error.place) from None
    return seconds[codes]


def _seconds(texts: Sequence[str], place: Callable[[int], str], day_first: bool | None) -> Ints:
    if all(len(text) in (10, 13) and text.isascii() and text.isdecimal() for text in texts):
        return from_epoch(np.array(texts, np.int64), place)
    return parse_times(texts, place, day_first)


def counts_of(column: Column) -> Floats | None:
    """The numbers of runs that are numbered as `12`, `#12` or `nightly-12`."""
    with suppress(ValueError):
        return np.asarray(column.cells, float)
    texts, codes = column.coded()
    cells = [parse_cell(text) for text in texts]
    if all(cells):
        return np.array([max(cell.readings.values(), default=np.nan) for cell in cells if cell])[codes]
    parts = [_COUNTED.fullmatch(text.strip()) for text in texts]
    if len({(one[1], one[3]) for one in parts if one}) == 1 and 2 * parts.count(None) < len(parts):
        return np.array([float(one[2]) if one else np.nan for one in parts])[codes]
    return None


def is_monotone(key: Floats) -> bool:
    steps = np.diff(key[np.isfinite(key)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def chronological(keys: Sequence[Floats], length: int, newest_first: bool) -> Ints:
    """The rows by the first key, then the next. A row that lacks a key stays beside the one before it."""
    rows = np.arange(length)
    if keys and len(known := keys[0][np.isfinite(keys[0])]):
        newest_first |= bool(known[0] > known[-1]) and is_monotone(known)  # so that ties are turned round too
    rows = rows[::-1] if newest_first else rows
    filled = []
    for key in reversed(keys):
        last_known = np.maximum.accumulate(np.where(np.isfinite(key[rows]), np.arange(length), 0))
        filled.append(np.nan_to_num(key[rows][last_known], nan=-np.inf, posinf=-np.inf))
    return rows[np.lexsort(filled)] if filled else rows
