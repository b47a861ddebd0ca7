"""Reads what other programs wrote: profiles, one reader per format, and records of changes."""

from perfsift.ingest.readers import parse_profiles, read_profiles
from perfsift.ingest.source import Source

__all__ = ["Source", "parse_profiles", "read_profiles"]
