"""Times, durations and shares as people write them. Inside perfsift they are epoch seconds, seconds and fractions."""

import math
import re
from datetime import UTC, datetime

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86400, 604800
END_OF_TIME = 253402300799  # the last second of 9999

_SECONDS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": 1, "ms": 0.001}
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[wdhms]) ?")


def parse_duration(text: str) -> float:
    """Seconds in a text such as `90s` or `1h30m`."""
    text = text.strip()
    if text == "0":
        return 0.0
    if not text or _DURATION_PART.sub("", text):
        raise ValueError(f"{text!r} is not a duration; write a number and a unit, such as 30s, 10m, 4h or 10d")
    seconds = sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_PART.findall(text))
    if seconds > END_OF_TIME:
        raise ValueError(f"{text!r} is thousands of years; give a shorter time")
    return seconds


def format_duration(seconds: float) -> str:
    """The two largest units of a duration, such as `1d 4h`."""
    parts: list[str] = []
    rest = round(seconds)
    for unit in "dhms":
        amount, rest = divmod(rest, int(_SECONDS[unit]))
        if amount or parts:
            parts.append(f"{amount}{unit}" if amount else "")
    return " ".join(filter(None, parts[:2])) or "0s"


def parse_time(text: str) -> int:
    """Epoch seconds of an ISO 8601 time, which is UTC unless it carries an offset."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f"{text!r} is not an ISO 8601 time, such as 2026-03-02T14:30:00Z") from None
    seconds = math.floor((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
    if not 0 <= seconds <= END_OF_TIME:
        raise ValueError(f"{text!r} is not between 1970 and 9999")
    return seconds


def parse_span(text: str) -> tuple[int, int] | None:
    """The two times of `FROM..TO`, if that is what the text is."""
    start, _, end = text.partition("..")
    try:
        return parse_time(start), parse_time(end)
    except ValueError:
        return None


def format_time(seconds: float) -> str:
    return datetime.fromtimestamp(min(max(seconds, 0), END_OF_TIME), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def format_size(size: float) -> str:
    """Bytes in decimal units, such as `1.5 GB`."""
    power = min(int(math.log10(max(abs(size) / 0.9995, 1))) // 3, 4)
    return f"{size / 1000**power:.{3 if power else 4}g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def parse_share(text: str) -> float:
    """The fraction in a text such as `0.05%`. The sign is required, as a bare 0.05 could mean two things."""
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE]-?\d+)?)\s*%\s*", text)
    if not match or math.isinf(float(match[1])):
        raise ValueError(f"{text!r} is not a percentage; write one of zero or more with %, such as 0.05%")
    return float(match[1]) / 100


def format_share(share: float, digits: int = 3) -> str:
    """A fraction as a percentage with `digits` significant digits and no exponent."""
    percent = 100 * share
    if not percent or not math.isfinite(percent):
        return f"{percent:g}%"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(percent))))
    text = f"{percent:.{decimals}f}"
    return f"{text.rstrip('0').rstrip('.') if decimals else text}%"
