"""Absolute costs, for people and for programs."""

import math

from perfsift.core.costs import Cost
from perfsift.core.measure import PROFILE_TYPES, MeasureType, ProfileType
from perfsift.core.units import HOUR
from perfsift.report.schema import JsonModel, OptionalText

_TIME = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
_BYTES = (("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 1.0))


class CostJson(JsonModel):
    """Seconds, or bytes for a profile of memory. A canary's is what it would be at full roll-out."""

    per_request: float | None
    endpoint: OptionalText
    """Whose requests those are; null for all requests."""
    per_second: float | None
    """Of CPU time, these are cores. Of `heap`, it is the bytes in use, and no rate."""
    monthly: float | None
    currency: OptionalText


def rounded(value: float, digits: int = 2) -> str:
    """Return a number with so many significant digits, or more before the point."""
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}" if value else "0"


def amount(value: float, type: ProfileType = "cpu", digits: int = 3) -> str:
    """Return seconds, or bytes, in a unit that suits their size."""
    units = _BYTES if PROFILE_TYPES[type].value_unit == "bytes" else _TIME
    name, size = next((unit for unit in units if abs(value) >= unit[1]), units[-1])
    return f"{rounded(value / size, digits)} {name}"


def cost_phrase(cost: Cost | None, type: MeasureType = "cpu") -> str:
    """Return such as "+1.8 ms of CPU for each GET /cart, 3.2 cores in all, 80 USD a month", or nothing."""
    if not cost or type == "metric" or type == "benchmark":
        return ""
    if cost.per_second and type in ("memory", "heap"):
        size, what = (HOUR * cost.per_second, "an hour") if type == "memory" else (cost.per_second, "in use")
        return f"{'+' * (size > 0)}{amount(size, type, 2)} of memory {what}"
    parts, noun = [], "CPU" if type == "cpu" else PROFILE_TYPES[type].noun
    if cost.per_request:
        each = f"{'+' * (cost.per_request > 0)}{amount(cost.per_request, type, 2)} of {noun}"
        parts.append(f"{each} for each {cost.endpoint or 'request'}")
    if cost.per_second:
        whole = f"{rounded(cost.per_second)} cores" if type == "cpu" else f"{amount(cost.per_second, type, 2)} a second"
        parts.append(f"{whole} in all")
    if cost.monthly:
        parts.append(f"{rounded(cost.monthly)} {cost.currency} a month")
    return ", ".join(parts)
