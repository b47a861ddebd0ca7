"""Benchmark times in the unit that people would say them in."""

_SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_USUAL = (0.01, 100_000)


def readable(level: float, unit: str) -> tuple[float, str]:
    """What to multiply values near `level` by, and their new unit: 2.1e-06 s becomes 2.1 µs."""
    name, slash, per = unit.partition("/")
    size = _SECONDS.get("µs" if name in ("us", "μs") else name)
    if size is None or not level or _USUAL[0] <= abs(level) < _USUAL[1]:
        return 1, unit
    name = next((name for name, own in _SECONDS.items() if abs(level) * size >= own), "ns")
    return size / _SECONDS[name], name + slash + per
