"""What one scan of one service works on. It is small, and travels to every worker."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from perfsift.config import Scan, Service
from perfsift.config.scans import MIN_HISTORY_BINS
from perfsift.core.budget import Budget
from perfsift.core.model import Change
from perfsift.core.units import DAY, HOUR, format_duration, format_time
from perfsift.detect.series.windows import Windows
from perfsift.store import Store
from perfsift.store.layout import ServiceFiles
from perfsift.store.memo import Memo
from perfsift.store.reading import Span

_POINTS_PER_SHARD = 16_000_000
_LEAST_SAMPLES = 100
_LEAST_SHARDS = 2
_OFTEN = 3  # a pause that the history has this many times is usual
_LEAST_TOLERANCE_BINS = 3


@dataclass(frozen=True, eq=False)
class Job:
    """One scan of one service as of one time. It names the files to read, and holds no samples."""

    name: str
    service: Service
    scan: Scan
    as_of: int
    span: Span
    memo: Memo
    requests: ServiceFiles | None = field(default=None, kw_only=True)
    releases: tuple[int, ...] = field(default=(), kw_only=True)  # the times of the span's deploys and config changes

    @property
    def budget(self) -> Budget:
        return Budget(self.service.memory)

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.span.bins, self.scan, self.as_of, self.releases)

    def frames(self) -> Sequence[str]:
        """Return the frames of the span's parts, which may reach beyond it."""
        return self.span.stack_totals().stacks.frames if self.span.fits(self.budget) else self.span.frames()

    @cached_property
    def points(self) -> int:
        return self.span.series_count() * len(self.span.bins)

    def shards(self, part: float = 1) -> int:
        """Return how many tasks it takes to screen this part of the series: a power of two, as row groups are."""
        needed = max(_LEAST_SHARDS, math.ceil(part * self.points / _POINTS_PER_SHARD))
        return 1 << (needed - 1).bit_length()

    @property
    def analysis_start(self) -> int:
        return self.as_of - self.scan.extended - self.scan.analysis

    @property
    def changes_from(self) -> int:
        """The time of the oldest change that may be a cause: a flag or a deploy can follow a commit by a day."""
        return self.analysis_start - max(DAY, min(self.scan.analysis, 3 * DAY))

    @property
    def tolerance(self) -> int:
        """How far apart two estimates of one start may lie, in seconds."""
        return max(_LEAST_TOLERANCE_BINS * self.service.bin, min(self.scan.analysis // 2, 2 * HOUR))

    def is_in_analysis(self, time: int) -> bool:
        return self.analysis_start - self.tolerance <= time < self.as_of - self.scan.extended

    def problem(self) -> str:
        """Return why there is too little data to judge, or "" if there is enough."""
        windows, width = self.windows, self.service.bin
        if windows.analysis < MIN_HISTORY_BINS and len(windows.bins):
            ready = windows.time(0) + MIN_HISTORY_BINS * width + self.scan.analysis + self.scan.extended
            return (
                f"too little history: {windows.analysis} periods of {format_duration(width)} have samples before the "
                f"time that is checked, and {MIN_HISTORY_BINS} are needed to learn what is normal"
                + (f"; with steady sampling there will be enough at {format_time(ready)}" if ready > self.as_of else "")
            )
        if windows.analysis < windows.extended:
            fewest = min(map(sum, np.split(windows.bins.totals, [windows.analysis])))
            thin = (
                f"too little data: only {fewest:.0f} samples either before or since {format_time(self.analysis_start)}"
            )
            return f"{thin}, and {_LEAST_SAMPLES} are needed" if fewest < _LEAST_SAMPLES else ""
        if silence := self._silence():
            return f"too little data: {silence}"
        ends = format_time(self.analysis_start), format_time(self.as_of - self.scan.extended)
        return "too little data: too few samples in and after the time that is checked, from {} to {}".format(*ends)

    def notes(self) -> list[str]:
        """Return the warnings for a scan that can run: samples that have stopped, or a short history."""
        notes = [silence] if (silence := self._silence()) else []
        had = self.analysis_start - self.windows.time(0)
        if had < 0.9 * self.scan.history - self.service.bin:
            effect = ", too little to learn the daily pattern" if had < 2 * DAY <= self.scan.history else ""
            notes.append(
                f"only {format_duration(had)} of the {format_duration(self.scan.history)} of history exists{effect}"
            )
        return notes

    def has_gone_silent(self) -> bool:
        """Return whether the samples have stopped for longer than usual, as some services are profiled at times."""
        times = self.span.bins.times
        pauses = np.sort(np.diff(times))[-_OFTEN:]
        return bool(self._silence()) and (len(pauses) < _OFTEN or bool(self.as_of - times[-1] > 1.5 * pauses[0]))

    def _silence(self) -> str:
        """Return a message if there are no samples, or no recent ones, and otherwise ""."""
        if not len(self.span.bins):
            since, until = self.as_of - self.scan.span, self.as_of // self.service.bin * self.service.bin
            message = f"there are no samples from {format_time(since)} to {format_time(until)}"
            if (extent := self.span.files.extent()) and extent[1] < since:
                message += f"; the newest are from {format_time(extent[1])}, which `scan --replay-from` can go back to"
            return message
        stop = self.windows.time(self.windows.end) + self.service.bin
        is_silent = self.as_of - stop > max(self.scan.extended // 10, 3 * self.service.bin)
        return f"the samples stop at {format_time(stop)}" if is_silent else ""


def make_job(store: Store, name: str, service: Service, scan: Scan, as_of: int) -> Job:
    end = as_of // service.bin * service.bin
    span = Span.of(store.files(name), end - scan.span, end, service.bin)
    return Job(name, service, scan, as_of, span, store.memo(name, scan.name), requests=store.files(name, "requests"))


@dataclass(frozen=True)
class Releases:
    """What the driver has read from git for a job, so that workers need no repository."""

    changes: Sequence[Change]
    files: frozenset[str]
