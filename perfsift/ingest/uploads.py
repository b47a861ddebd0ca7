"""Profiles that arrive over the network, where the sender names the format and the time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from perfsift.ingest.compression import inflate
from perfsift.ingest.folded import FoldedReader, split_stack
from perfsift.ingest.pprof import PprofReader
from perfsift.ingest.readers import Reader, canonical_profiles
from perfsift.ingest.source import Source
from perfsift.ingest.speedscope import SpeedscopeReader
from perfsift.model import Profile


class _LinesReader(FoldedReader):
    """One sample on each line, without a count."""

    def read(self, source: Source) -> list[Profile]:
        counts = Counter((source.modified, split_stack(line)) for line in source.lines() if line.strip())
        return [Profile.from_counts(counts)]


FORMATS: dict[str, Reader] = {
    "pprof": PprofReader(),
    "speedscope": SpeedscopeReader(),
    "folded": FoldedReader(),
    "lines": _LinesReader(),
}


def read_upload(
    data: bytes,
    format: str,
    *,
    time: int,
    limit: int,
    period_ns: int | None = None,
    roots: Sequence[str] = (),
    name: str = "the profile",
) -> list[Profile]:
    """The profiles in a body, which may be compressed and may inflate to `limit` bytes. An idle sender's has none.

    `time` and `period_ns` serve where the body does not state its own.
    """
    source = Source(name, inflate(data, name, limit), time, period_ns)
    profiles = canonical_profiles(FORMATS[format].read(source), source, roots) if source.data else []
    return [replace(one, time_assumed=False) for one in profiles]
