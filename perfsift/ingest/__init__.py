"""Reads what other programs wrote: profiles, one reader per format, and records of changes."""

from typing import TYPE_CHECKING, Any

from perfsift.core.source import Source

if TYPE_CHECKING:
    from perfsift.ingest.readers import parse_profiles, read_profiles

__all__ = ["Source", "parse_profiles", "read_profiles"]


def __getattr__(name: str) -> Any:
    """The readers of profiles load pyarrow and protobuf, which the rest of this package can do without."""
    if name not in __all__:
        raise AttributeError(name)
    from perfsift.ingest import readers

    return getattr(readers, name)
