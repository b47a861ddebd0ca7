"""Tells which types of profile a file holds from what it calls its numbers, as pprof and OpenTelemetry name them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from perfsift.core.measure import PROFILE_TYPES, ProfileType
from perfsift.core.source import OtherTypeError, Source, shown
from perfsift.core.units import counted
from perfsift.ingest.tally import NANOSECONDS

SampleType = tuple[str, str]  # a column's name and unit, such as `alloc_space` and `bytes`

CONTENTS: dict[ProfileType, str] = {
    "cpu": "CPU time",
    "wall": "wall-clock time",
    "wait": "waiting",
    "memory": "growth of memory",
    "alloc": "allocated bytes",
    "heap": "bytes in use",
}
BYTES = {"bytes": 1, "by": 1, "kilobytes": 1 << 10, "megabytes": 1 << 20}
TIMES = NANOSECONDS | {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}  # OpenTelemetry recommends the short ones

_COUNTS = ("count", "samples", "{sample}", "{samples}")
_OF_ANYTHING = ("", "sample", "samples", "time")
_OF_CPU = re.compile(r"(?:cpu|cycles|task_clock|itimer).*")
_CLOCKS: dict[ProfileType, tuple[re.Pattern[str], re.Pattern[str]]] = {  # columns of samples, and of their time
    "cpu": (
        re.compile(r"(?:(?:cpu|cycles|task_clock)\S*_)?samples?|cpu"),
        re.compile(r"cpu(?:_(?:time|clock))?|time|itimer|samples?"),
    ),
    "wall": (re.compile(r"(?:wall\w*_)?samples?|wall"), re.compile(r"wall_?(?:clock)?_?(?:time)?|time|samples?")),
}
_AMOUNTS: dict[ProfileType, re.Pattern[str]] = {
    "wait": re.compile(r"wait|delay|off_?cpu(?:_time)?|(?:lock|mutex|block)(?:_(?:time|duration|delay))?"),
    "memory": re.compile(r"memory"),
    "alloc": re.compile(r"(?:alloc|allocated|allocations?|malloc)(?:_\w+)?"),
    "heap": re.compile(r"heap(?:_\w+)?|(?:inuse|live)(?:_\w+)?|space"),
}


class Columns(NamedTuple):
    """The positions of one type's numbers. Only a type that a clock samples has `samples`."""

    samples: int | None
    amount: int | None
    scale: float = 1  # nanoseconds in the amount's unit, or else the type's own units


def columns_by_type(
    sample_types: Sequence[SampleType], period_type: SampleType, source: Source
) -> dict[ProfileType, Columns]:
    """Returns the columns of each type that perfsift stores, or raises `OtherTypeError` if there are none."""
    columns = [(spelled(name), unit.lower()) for name, unit in sample_types]
    named = [name for name, _ in (*columns, (spelled(period_type[0]), "")) if name not in _OF_ANYTHING]
    others = [name for name in named if not _OF_CPU.fullmatch(name)]
    # A column named `samples` or `time` is of whatever else the file names, or else of what its sender says.
    is_wall = any(name.startswith("wall") for name in others) or (not others and source.type == "wall")
    clock = "wall" if is_wall else None if others or period_type[1] == "bytes" else "cpu"
    found: dict[ProfileType, Columns] = {}
    for type, (counts, times) in _CLOCKS.items():
        usable = [(at, *column) for at, column in enumerate(columns) if type == clock or column[0] not in _OF_ANYTHING]
        usable.sort(key=lambda column: column[1] in _OF_ANYTHING and column[2] in TIMES)
        count = next((at for at, name, unit in usable if unit in _COUNTS and counts.fullmatch(name)), None)
        time = next((at for at, name, unit in usable if unit in TIMES and times.fullmatch(name)), None)
        if count is not None or time is not None:
            found[type] = Columns(count, time, 1 if time is None else TIMES[columns[time][1]])
    for at, (name, unit) in enumerate(columns):
        if (stated := amount_type(name)) and (scale := scale_to(stated, unit)):
            found.setdefault(stated, Columns(None, at, scale))
    if not found and source.type:  # such as bytes under a name that is new to us
        for at, (_, unit) in enumerate(columns):
            if scale := scale_to(source.type, unit):
                found[source.type] = Columns(None, at, scale)
    if not found:
        kind = ", ".join(dict.fromkeys(others or [name for name, _ in columns]))
        remedy = "Give one of CPU time, wall-clock time, waiting or bytes."
        raise OtherTypeError(f"this is a profile of {shown(kind)}, which perfsift does not store", remedy, source.name)
    return found


def spelled(name: str) -> str:
    return name.lower().replace("-", "_")


def amount_type(name: str) -> ProfileType | None:
    """Returns the type whose numbers are amounts, and go by this name."""
    return next((type for type, pattern in _AMOUNTS.items() if pattern.fullmatch(name)), None)


def is_sampled(type: ProfileType) -> bool:
    """Whether its numbers are samples that a clock takes, and not amounts of time or memory."""
    return PROFILE_TYPES[type].value_unit == "samples"


def scale_to(type: ProfileType, unit: str) -> float:
    """Returns what turns an amount in `unit` into one in the type's own unit, or 0 if nothing does."""
    own = PROFILE_TYPES[type].value_unit
    return BYTES.get(unit, 0) if own == "bytes" else TIMES.get(unit, 0) / TIMES[own] if own in TIMES else 0


def type_in_words(text: str, source: Source) -> tuple[ProfileType, float]:
    """Returns the type and the scale of numbers that a header describes, as `CPU samples` or `bytes`."""
    words = re.findall(r"[^\W\d_]+", text.lower())
    if words == ["cpu", "samples"]:
        return "cpu", 1
    if words[:1] == ["wall"] and words[-1] == "samples":
        return "wall", 1
    stated = next(filter(None, (amount_type(word.removesuffix("ing")) for word in words)), source.type)
    if stated and (scale := max((scale_to(stated, word) for word in words if len(word) > 2), default=0)):
        return stated, scale
    remedy = "Give its type with --type. If this is CPU time, remove that line."
    raise OtherTypeError(f"it says that it counts {shown(text)}, not CPU samples", remedy, source.name)


def amount_of(total: int, type: ProfileType) -> str:
    """Returns a sum of a profile's numbers in words, such as `12 samples` or `4,096 bytes (alloc)`."""
    return counted(total, PROFILE_TYPES[type].value_unit.removesuffix("s")) + f" ({type})" * (
        type not in ("cpu", "requests")
    )
