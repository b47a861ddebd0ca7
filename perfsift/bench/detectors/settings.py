"""What detectors share about their settings."""

from collections.abc import Mapping, Sequence

Grid = Mapping[str, Sequence[object]]  # for each setting, the values that a search tries


def require(condition: bool, rule: str) -> None:
    """For a detector's `__post_init__`. The registry turns the error into one that names the method."""
    if not condition:
        raise ValueError(rule)
