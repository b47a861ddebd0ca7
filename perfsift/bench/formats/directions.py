"""Whether more of a result is better. The unit says so, or the name of the quantity; that of a benchmark never does."""

import re

from perfsift.tables.names import words
from perfsift.tables.quantities import is_unit, scale

_FAILURES = re.compile(
    r"err(?:or)?s?|fail(?:ure)?s?|miss(?:es)?|drops?|retry|retries|timeouts?|loss(?:es)?|faults?|crash(?:es)?|aborts?"
    r"|reject(?:ion)?s?|exceptions?|conflicts?|collisions?|evictions?|retransmi(?:t|ssion)s?|stalls?|[45]xx|ko"
    r"|kills?|restarts?|deadlocks?|panics?|disconnects?|violations?|(?:over|under)runs?"
)
_FAILED = re.compile(r"failed|missed|dropped|retried|lost|rejected|aborted|timed|errored|evicted|throttled")
_COSTS = re.compile(
    r"latency|latencies|duration|time|elapsed|runtime|delay|lag|wait|pauses?|jitter|rtt|ttfb|overhead|cost|memory|mem|rss"
    r"|heap|size|alloc(?:s|ated|ations?)?|cpu|gc|cycles|instructions"
)
_OVERHEADS = re.compile(  # costs only as the very thing that is counted, unlike in `collections_ops_per_sec`
    r"(?:context|ctx)?switches|(?:nv|v|iv|niv)?csw(?:ch)?|collections|gcs|[mc]allocs|reallocs|frees|deallocations"
    r"|(?:page|pg|pgmaj)faults?|(?:maj|min)flt|interrupts|irqs|preemptions|wakeups|migrations|contentions|spills"
)
_GAINS = re.compile(r"throughput|goodput|bandwidth|speed(?:up)?|[kmgt]?flops|accuracy|rpm|availability")
_GAINS_AT_THE_END = re.compile(r"hits|successes|score|ops")
_GAINS_AS_SHARES = ("hit", "success")
_WORK = re.compile(r"requests?|reqs?|frames?|messages?|msgs?|transactions?|query|transfer|ingest|rows?|ops?|events?")
_STATISTICS = re.compile(r"p?\d+(?:th)?|mean|median|avg|average|min|max|peak|total|rate|ratio|count|per|norm")
_CONDITIONS = ("at", "under", "with", "without", "after", "on")  # as in `latency_at_1000_rps`
_HIGHER = re.compile(r"high(?:er)?|up|more|max(?:imi[sz]e)?|bigger|larger|greater|increas\w+|\+?1|true|yes|[+↑]")
_LOWER = re.compile(r"low(?:er)?|down|less|min(?:imi[sz]e)?|smaller|fewer|decreas\w+|-1|0|false|no|↓")


def is_higher_better(unit: str, quantity: str = "") -> bool | None:
    """Returns None if neither the unit nor `quantity`, the name of what was measured, tells the direction."""
    amount, _, per = scale(unit).kind.partition("/")
    if amount == "time" or (amount == "size" and per != "time"):
        return False
    of_unit, of_quantity = _direction_of(unit), _direction_of(quantity)
    if per == "time":
        return of_unit is not False and of_quantity is not False
    if "/" in unit:  # such as allocs/op, or tokens/W
        return None if per and of_unit is not False and of_quantity is not False else False
    return of_quantity if of_unit is None else of_unit


def _direction_of(name: str) -> bool | None:
    """Returns whether more is better, by the last noun: `hit_latency` is a latency, `memory_bandwidth` a bandwidth."""
    parts = words(name.replace("/", " per "))
    parts = parts[: next((at for at, word in enumerate(parts) if at and word in _CONDITIONS), None)]
    if any(map(_FAILED.fullmatch, parts)):
        return False
    nouns = [word for word in parts if not _STATISTICS.fullmatch(word) and not is_unit(word)]
    if nouns and (_FAILURES.fullmatch(nouns[-1]) or _COSTS.fullmatch(nouns[-1])):
        return False
    amounts = [word for word in parts if not _STATISTICS.fullmatch(word) and scale(word).kind != "time"]
    if amounts and _OVERHEADS.fullmatch(amounts[-1]):
        return False
    kinds = {scale(word).kind for word in parts[-1:] if word not in ("min", "s", "h", "b")}
    if kinds & {"time", "size"} and "per" not in parts:  # such as Go's p99-ns
        return False
    if nouns and _GAINS.fullmatch(nouns[-1]):
        return True
    if any(_FAILURES.fullmatch(word) for word in nouns) and "rate" in parts:
        return False
    if any(word == "throughput" or scale(word).kind == "count/time" for word in parts):
        return True
    if any(_FAILURES.fullmatch(word) or _COSTS.fullmatch(word) for word in nouns):
        return None if "per" in parts or any(scale(word).kind.endswith("/time") for word in parts) else False
    things = [word for word in parts if not _STATISTICS.fullmatch(word) and word not in ("pct", "percent")]
    is_percentile = any(re.fullmatch(r"p\d+", word) for word in parts)
    if things and not is_percentile and _GAINS_AT_THE_END.fullmatch(things[-1]):
        return True
    if things and things[-1] in _GAINS_AS_SHARES and (parts[-1] in ("rate", "ratio", "pct", "percent") or "%" in name):
        return True
    return True if things and parts[-1] == "rate" and _WORK.fullmatch(things[-1]) else None


def stated_direction(cell: str) -> bool | None:
    """True for a cell such as `higher`, `1` or `yes`, and None for one that states no direction."""
    first = re.split(r"[ _]|(?<=[a-z])(?=[A-Z-])", cell.strip())[0].casefold()
    return True if _HIGHER.fullmatch(first) else False if _LOWER.fullmatch(first) else None
