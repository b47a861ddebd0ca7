"""The units of results, and how they convert."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple


class Scale(NamedTuple):
    kind: str  # units of one kind convert into each other
    size: float


def _spelled(kind: str, sizes: dict[str, float]) -> dict[str, Scale]:
    return {name: Scale(kind, size) for names, size in sizes.items() for name in names.split()}


_TIMES = {
    "ps picoseconds": 1e-12,
    "ns nsec nanos nanosecond nanoseconds": 1e-9,
    "us μs usec micros microsecond microseconds": 1e-6,
    "ms msec millis millisecond milliseconds": 1e-3,
    "s sec secs second seconds": 1,
    "min mins minute minutes": 60,
    "h hr hour hours": 3600,
}
_SIZES = {"b byte bytes": 1.0, "bit bits": 1 / 8}
for _power, _prefix in enumerate("kmgt", 1):
    _SIZES |= {f"{_prefix}b": 1e3**_power, f"{_prefix}ib": 1024**_power, f"{_prefix}bit": 1e3**_power / 8}
_COUNTS = {"op ops iter iters it iteration iterations req reqs requests elem": 1, "kops kelem": 1e3, "mops melem": 1e6}
_RATES = {"hz rps qps tps fps iops": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_UNITS = {
    **_spelled("time", _TIMES),
    **_spelled("size", _SIZES),
    **_spelled("count", _COUNTS),
    **_spelled("count/time", _RATES),
    **_spelled("size/time", {"bps": 1 / 8, "kbps": 1e3 / 8, "mbps": 1e6 / 8, "gbps": 1e9 / 8}),
    **_spelled("share", {"% percent pct": 1}),
}
_BITS = re.compile(r"^([KMGT])b(?=/s)")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,30})[)\]]$")
_NOT_AS_A_SUFFIX = {"min", "h", "b", "it", "op", "iter", "requests"}  # `p_min` is the least, `case_b` the second


@lru_cache(1024)
def scale(unit: str) -> Scale:
    """Returns a unit's kind and size: `ns/op` and `s` are both times. An unknown unit is a kind of its own."""
    spelled = _BITS.sub(r"\1bit", unit).replace("Bps", "B/s").casefold()  # only its case tells `Mb/s` from `MB/s`
    amount, *per = (_UNITS.get(part.strip(), Scale(part.strip(), 1)) for part in re.split("/| per ", spelled))
    if len(per) != 1:
        return Scale(unit, 1) if per else amount
    return Scale(amount.kind + ("" if per[0].kind == "count" else f"/{per[0].kind}"), amount.size / per[0].size)


def is_unit(text: str) -> bool:
    return text.casefold() in _UNITS or bool(re.fullmatch(r"[^\W\d][\w-]{0,20}(?:/| per )[^\W\d]{1,12}", text))


def factor(unit: str, target: str) -> float:
    """Returns what to multiply by to get from `unit` to `target`, which are of one kind."""
    return float(f"{scale(unit).size / scale(target).size:.15g}") if unit and target else 1.0


def convert(unit: str, target: str) -> float:
    """As `factor`, but NaN between units of different kinds, and between a unit and none."""
    return factor(unit, target) if scale(unit).kind == scale(target).kind else math.nan


def base_unit(unit: str) -> str:
    """Returns `s` for a time, `B` for a size, and any other unit as it is."""
    return {"time": "s", "size": "B"}.get(scale(unit).kind, unit)


def common_units(units: Sequence[str]) -> dict[str, str]:
    """Returns, for each of the units, the most used one of its kind. The key `""` has the most used of all."""
    ranked = [unit for unit, _ in Counter(units).most_common() if unit]
    chosen = {scale(unit).kind: unit for unit in reversed(ranked)}
    return {unit: chosen[scale(unit).kind] for unit in ranked} | {"": ranked[0] if ranked else ""}


def unit_in(name: str) -> str:
    """Returns the unit that ends a heading such as `Latency (ms)`, `latency_ms` or `req/s`, or nothing."""
    if (bracketed := _IN_BRACKETS.search(name)) and is_unit(bracketed[1].strip()):
        return bracketed[1].strip()
    *start, last = re.split(r"[ _.,]+", name)
    if start[-1:] == ["per"] and len(start) > 1:
        last = f"{start[-2]}/{last}"
    amount, slash, per = last.casefold().partition("/")
    if slash:
        return last if per in _UNITS and (amount in _UNITS or per not in _NOT_AS_A_SUFFIX) else ""
    return last if amount in _UNITS and amount not in _NOT_AS_A_SUFFIX else ""
