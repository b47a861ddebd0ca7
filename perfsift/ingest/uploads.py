"""Profiles that arrive over the network, where the sender names the format and the time."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from google.protobuf.message import DecodeError

from perfsift.core.batches import check_json_size
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.core.source import Source
from perfsift.ingest.folded import FoldedReader, split_stack
from perfsift.ingest.jfr.reading import Contexts, JfrReader
from perfsift.ingest.otlp import ProfilesData
from perfsift.ingest.otlp.reading import OtlpReader
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.pprof.reading import PprofReader
from perfsift.ingest.readers import Reader, Roots, canonical_profiles, in_own_units
from perfsift.ingest.speedscope import SpeedscopeReader
from perfsift.ingest.tally import round_counts

MAX_UPLOAD_BYTES = 16 << 20  # once inflated; four times what Pyroscope takes
MAX_RECORDS, MAX_FRAMES = 200_000, 3_000_000


class _LinesReader(FoldedReader):
    """One sample on each line, without a count."""

    def read(self, source: Source) -> list[Profile]:
        counts = Counter((source.modified, split_stack(line)) for line in source.lines() if line.strip())
        return [Profile.from_counts(counts, type=source.type or "cpu")]


FORMATS: dict[str, Reader] = {
    "pprof": PprofReader(),
    "jfr": JfrReader(),
    "speedscope": SpeedscopeReader(),
    "folded": FoldedReader(),
    "lines": _LinesReader(),
}


def read_upload(
    data: bytes,
    format: str,
    *,
    time: int,
    period_ns: int | None = None,
    roots: Sequence[str] = (),
    type: ProfileType | None = None,
    is_interval: bool = True,
    per_sample: float | None = None,
    contexts: bytes = b"",
) -> list[Profile]:
    """The profiles in an inflated body; an idle sender's has none.

    `time`, `period_ns` and `type` serve if it states none. `per_sample` of its numbers make one in the type's unit.
    `contexts` are the labels that go with JFR.
    """
    source = Source("the profile", data, time, period_ns, type, MAX_FRAMES, is_interval)
    if format in ("folded", "lines") and FORMATS["pprof"].recognises(source):
        raise InputError("this is not text, and may be pprof", "If so, add `format=pprof`.", source.name)
    _check_size(source, format)
    reader = JfrReader(Contexts.parse(contexts)) if contexts else FORMATS[format]
    profiles = canonical_profiles(reader.read(source), source, roots) if source.data else []
    if per_sample:
        profiles = [
            replace(profile, counts=round_counts(profile.counts / per_sample, profile.stack_index, profile.times))
            for profile in profiles
        ]
    return [replace(profile, time_assumed=False) for profile in in_own_units(profiles, source)]


def read_otlp(data: bytes, roots: Roots) -> tuple[list[Profile], list[tuple[str, str]]]:
    """The profiles in an inflated request, each with its service; and of each that is skipped, the service and why."""
    source, skipped = Source("the request", data, int(time.time()), most_frames=MAX_FRAMES), list[tuple[str, str]]()
    _check_size(source, "otlp")
    profiles = canonical_profiles(OtlpReader(skipped=skipped).read(source), source, roots)
    return [replace(profile, time_assumed=False) for profile in in_own_units(profiles, source)], skipped


def _check_size(source: Source, format: str) -> None:
    """Before the reader runs, which takes a hundred times the memory of the shortest records."""
    data, records, frames = source.data, 0, 0
    if len(data) < MAX_RECORDS or format == "jfr":  # whose reader counts as it goes
        return
    if format == "speedscope" or (format == "otlp" and data.lstrip().startswith(b"{")):
        check_json_size(data, source.name)
    elif format == "otlp":
        with suppress(DecodeError):
            records = _records(ProfilesData.FromString(data))
    elif format == "pprof":
        with suppress(DecodeError):
            message = Pprof.FromString(data)
            records = max(map(len, (message.sample, message.location, message.function, message.string_table)))
    else:
        records, frames = max(data.count(b"\n"), data.count(b"\r")), data.count(b";")
    if records > MAX_RECORDS or frames > MAX_FRAMES:
        cause = f"it holds more than {MAX_RECORDS:,} records or {MAX_FRAMES:,} frames"
        raise TooLargeError(cause, "Send less at a time.", source.name)


def _records(request: Any) -> int:
    """Counts the samples of OpenTelemetry's request and what holds them, and stops once they are too many."""
    records = 0
    for part in request.resource_profiles:
        for scope in part.scope_profiles or [None]:
            for profile in (scope and scope.profiles) or [None]:
                if (records := records + 1 + len(profile.samples if profile else ())) > MAX_RECORDS:
                    return records
    return max(records, len(request.dictionary.string_table))
