"""The sizes of fleet, and the calendar that they share. Times are epoch seconds."""

from dataclasses import dataclass

from perfsift.core.units import DAY, HOUR, MINUTE, parse_time

SERVICE = "travel"

BEGIN = parse_time("2025-09-03T00:00:00Z")
REPLAY_FROM = BEGIN + 11 * DAY  # by now every scan has its full history
FIRST_EVENT = BEGIN + 12 * DAY
LAST_EVENT = BEGIN + 17 * DAY  # leaves a day in which to see whether a change lasts
END = BEGIN + 18 * DAY
EXTENDED = 6 * HOUR  # the least that the scan for steps sees of the time after a change


@dataclass(frozen=True)
class Size:
    functions: int
    endpoints: int
    bin: int
    samples_per_bin: int
    smallest: float  # no regression adds less than this share of the CPU
    threshold: float
    scan_every: int
    harmless_commits: int  # in each release


SIZES = {
    "tiny": Size(150, 6, 30 * MINUTE, 200_000, 0.002, 0.001, 4 * HOUR, 2),
    "small": Size(1000, 16, 10 * MINUTE, 10_000, 0.0005, 0.0003, 2 * HOUR, 12),
    "large": Size(1500, 22, 10 * MINUTE, 3_000_000, 0.00005, 0.00003, 2 * HOUR, 12),
}
