"""Which of a test's runs and metrics are wanted."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

from perfsift.core.errors import InputError
from perfsift.core.source import shown
from perfsift.core.units import DAY, format_time

DEFAULT_SPAN = 365 * DAY


@dataclass(frozen=True)
class Selection:
    """The fields are named after the flags."""

    branch: str | None = None
    metrics: Sequence[str] | None = None
    attrs: Sequence[str] | None = None
    last: int | None = None
    since: float | None = None
    since_commit: str | None = None
    since_version: str | None = None
    until: float | None = None
    until_commit: str | None = None
    until_version: str | None = None

    def span(self) -> tuple[float, float]:
        """Return the start, which is included, and the end, which is not."""
        now = time.time()
        start, end = now - DEFAULT_SPAN if self.since is None else self.since, now if self.until is None else self.until
        if start > end:
            cause = f"the span starts at {format_time(start)}, after its end at {format_time(end)}"
            raise InputError(cause, "Give an earlier --since.")
        return start, end

    def chosen(self, metrics: Iterable[str]) -> list[str]:
        """Return those of a test's metrics that are wanted. A group's tests need not all have every one."""
        known = list(metrics)
        chosen = known if self.metrics is None else [name for name in self.metrics if name in known]
        if known and not chosen:
            raise InputError("it has none of these metrics", "`list-metrics` shows its own.", "--metrics")
        return list(dict.fromkeys(chosen))


@lru_cache(4096)
def parse_date(text: str, place: str = "") -> float:
    """Return the epoch seconds of a date or a phrase such as `3 weeks ago`. As in Otava, it is local without a zone."""
    with suppress(ValueError, OverflowError):
        if not text.isdecimal():
            return datetime.fromisoformat(text).timestamp()
    if len(text) == 10 and text.isdecimal():
        return int(text)
    import dateparser  # slow to load

    with suppress(ValueError, OverflowError):
        if len(text) < 100 and (moment := dateparser.parse(text, settings={"RETURN_AS_TIMEZONE_AWARE": True})):
            return moment.timestamp()
    raise InputError(f"{shown(text)} is not a date", "Write one such as 2026-03-02 or `3 weeks ago`.", place)
