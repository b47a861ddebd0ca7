"""What detectors share about their settings."""

from collections.abc import Mapping, Sequence

Grid = Mapping[str, Sequence[object]]  # for each setting, the values that a search tries


def require(condition: bool, rule: str) -> None:
    """Refuse a setting, in a detector's `__post_init__`. The registry adds the method's name to the error."""
    if not condition:
        raise ValueError(rule)
