"""Tables of work done, with the columns `time`, `endpoint` and `count`."""

import uuid
from dataclasses import replace
from pathlib import Path

from perfsift.core.batches import shortened
from perfsift.core.errors import InputError
from perfsift.core.model import Profile
from perfsift.core.requests import endpoint_frame
from perfsift.core.source import HOST_KEYS, Source, shown
from perfsift.ingest.table import by_revision
from perfsift.ingest.tally import round_counts
from perfsift.tables.names import clean
from perfsift.tables.numbers import column_counts
from perfsift.tables.reading import read_table
from perfsift.tables.table import Column, Schema
from perfsift.tables.times import required_times

REQUESTS = Schema(("time", "endpoint", "count"), optional=("revision", *HOST_KEYS))


def read_requests(path: Path | str, revision: str | None = None) -> list[Profile]:
    """Returns a profile of requests for each revision. A row counts those from its time until the next row's."""
    source = Source.read(path)
    nothing = InputError("it counts no request", "Check the query that made it.", source.name)
    if not len(table := read_table(source, REQUESTS)):
        raise nothing
    texts, codes = table["endpoint"].coded()
    frames, frame_of = Column("", [shortened(endpoint_frame(clean(text))) for text in texts]).coded()
    index, times = frame_of[codes], required_times(table, table["time"])
    counts = round_counts(column_counts(table, table["count"]), index, times)
    whole = Profile([(frame,) for frame in frames], index, times, counts, file=uuid.uuid4().hex, type="requests")
    if not (profiles := [profile for profile in by_revision(table, whole) if profile.samples]):
        raise nothing
    if revision and (others := {profile.revision for profile in profiles} - {None, revision}):
        raise InputError(f"it has the revision {shown(others.pop())}", "Leave out --revision.", source.name)
    return [replace(profile, revision=profile.revision or revision) for profile in profiles]
