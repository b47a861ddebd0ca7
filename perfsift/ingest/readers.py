"""Tells a profile's format from its content, and gives every format's frames the same identity."""

import hashlib
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import compress
from pathlib import Path
from typing import Protocol

import numpy as np

from perfsift.core.batches import shortened
from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, tidied_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile, Stack, by_type
from perfsift.core.source import OtherTypeError, Source, shown
from perfsift.core.text import NotTextError
from perfsift.ingest.cpuprofile import CpuprofileReader
from perfsift.ingest.folded import FoldedReader
from perfsift.ingest.jfr.reading import JfrReader
from perfsift.ingest.lines import tidied_lines
from perfsift.ingest.otlp.reading import OtlpReader
from perfsift.ingest.perf_script import PerfScriptReader
from perfsift.ingest.periods import as_samples
from perfsift.ingest.pprof.reading import PprofReader
from perfsift.ingest.sample_types import CONTENTS, is_sampled
from perfsift.ingest.speedscope import SpeedscopeReader
from perfsift.ingest.table import CsvReader, ParquetReader, TableReader
from perfsift.ingest.waiting import without_idle
from perfsift.tables.numbers import MAX_SAMPLES

_REMEMBERED_LETTERS = 16_000_000
_COLOUR = re.compile(r"\x1b\[[\d:]*[mK]")
_INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\xa0\u2028\u2029\u202f]")
_PERF_DATA = b"PERFILE2"

Roots = Sequence[str] | Mapping[str, Sequence[str]]  # those of one service, or of each that a file may name


class Reader(Protocol):
    @property
    def description(self) -> str: ...

    def recognises(self, source: Source) -> bool:
        """Whether the source is meant to be in this format, even if it is malformed."""
        ...

    def read(self, source: Source) -> list[Profile]:
        """The samples of a source that it recognises, with the frames as they were written."""
        ...


# To add a format, write a module with a `Reader` and give it a line here.
# The first reader that recognises a source reads it, so the loosest format comes last.
READERS: dict[str, Reader] = {
    "parquet": ParquetReader(),
    "jfr": JfrReader(),
    "otlp": OtlpReader(),
    "pprof": PprofReader(),
    "speedscope": SpeedscopeReader(),
    "cpuprofile": CpuprofileReader(),
    "perf-script": PerfScriptReader(),
    "csv": CsvReader(),
    "folded": FoldedReader(),
}


def read_profiles(
    path: Path | str,
    roots: Roots = (),
    *,
    time: int | None = None,
    revision: str | None = None,
    period_ns: int | None = None,
    type: ProfileType | None = "cpu",
) -> list[Profile]:
    """The profiles of one `type` in a file, or in standard input for `-`. None reads every type that it holds."""
    source = replace(Source.read(path), period_ns=period_ns, type=type)
    return parse_profiles(source, roots, time=time, revision=revision)


def parse_profiles(
    source: Source, roots: Roots = (), *, time: int | None = None, revision: str | None = None
) -> list[Profile]:
    """One profile for each type, revision and set of labels, without empty rows or repeated stacks.

    `time` dates a single recording, whatever its own clock said. `revision` may not contradict the source.
    """
    reader = _reader_of(source)
    written, is_table = _of_type(_typed(reader, source), source), isinstance(reader, TableReader)
    file, stamp = uuid.uuid4().hex, "" if is_table else _stamp(written)
    profiles = [replace(profile, file=file, stamp=stamp) for profile in canonical_profiles(written, source, roots)]
    if not profiles:
        raise _no_samples(source)
    if time is not None and is_table:
        raise InputError("its samples have times of their own", "Leave out --time.", source.name)
    profiles = in_own_units([_with_revision(at_time(profile, time), revision, source) for profile in profiles], source)
    if not profiles:
        raise InputError("all of its samples are idle", "Record while the program works.", source.name)
    return profiles


def _typed(reader: Reader, source: Source) -> list[Profile]:
    """Returns the reader's profiles. A table's numbers are of whatever type its user says."""
    profiles = reader.read(source)
    if source.type and isinstance(reader, TableReader):
        return [replace(profile, type=source.type) for profile in profiles]
    return profiles


def _of_type(profiles: list[Profile], source: Source) -> list[Profile]:
    types = by_type(profile for profile in profiles if profile.counts.any())
    if not source.type or not types:
        return profiles
    if source.type not in types:
        cause = f"this is a profile of {' and '.join(CONTENTS[type] for type in types)}, not of {CONTENTS[source.type]}"
        raise OtherTypeError(cause, f"Give {' or '.join(f'`--type {type}`' for type in types)}.", source.name)
    return [profile for profile in profiles if profile.type == source.type]


def in_own_units(profiles: Sequence[Profile], source: Source) -> list[Profile]:
    """Returns the canonical profiles of one file, each with numbers in the unit of its type."""
    return [
        profile
        for type, alike in by_type(profiles).items()
        for profile in (_busy_samples(alike, source) if is_sampled(type) else alike)
    ]


def _busy_samples(profiles: Sequence[Profile], source: Source) -> list[Profile]:
    """Returns the profiles without idle time, and with samples in place of summed periods."""
    pairs = [(profile, busy) for profile in profiles if len((busy := _without_zeros(without_idle(profile))).counts)]
    counted = as_samples([busy for _, busy in pairs], source)
    return [
        new if new is old else replace(_without_zeros(new), written=old)
        for (old, _), new in zip(pairs, counted, strict=True)
        if new.counts.any()
    ]


def _without_zeros(profile: Profile) -> Profile:
    return profile if profile.counts.all() else _canonical(profile, lambda stack: stack)


def canonical_profiles(profiles: Sequence[Profile], source: Source, roots: Roots) -> list[Profile]:
    """Returns those of a reader's profiles that have samples, with their frames tidied."""
    total = sum(profile.counts.sum(dtype=float) for profile in profiles)
    if total >= MAX_SAMPLES:
        raise InputError(f"its counts add up to {total:.3g}", "Give numbers of samples, not cycles.", source.name)

    @cache
    def identity_in(service: str) -> Callable[[Stack], Stack]:
        frame_identity = _identities(tuple(roots.get(service, ()) if isinstance(roots, Mapping) else roots)).__getitem__
        return cache(lambda stack: tuple(map(frame_identity, stack)))

    sampled = [
        replace(profile, period_ns=profile.period_ns or source.period_ns) if is_sampled(profile.type) else profile
        for profile in profiles
        if profile.counts.any()
    ]
    sampled = [replace(profile, lines=tidied_lines(profile, identity_in(profile.service))) for profile in sampled]
    return [_canonical(profile, identity_in(profile.service)) for profile in sampled]


class _Identities(dict[str, str]):
    """A cache of each frame's tidied text. It outlives a profile, as a server gets the same frames over and over."""

    def __init__(self, roots: Sequence[str]) -> None:
        self._roots, self._letters = roots, 0

    def __missing__(self, frame: str) -> str:
        if self._letters > _REMEMBERED_LETTERS:
            self.clear()
            self._letters = 0
        self._letters += len(frame) + 100  # and the entry itself
        return self.setdefault(frame, tidied_frame(_cleaned(shortened(frame)), self._roots))


_identities = lru_cache(16)(_Identities)


def _reader_of(source: Source) -> Reader:
    if source.data.startswith(_PERF_DATA):
        cause = "this is perf's own recording, which perfsift does not read"
        raise InputError(cause, "Convert it with `perf script --header -i FILE`.", source.name)
    try:
        if reader := next((reader for reader in READERS.values() if reader.recognises(source)), None):
            return reader
    except NotTextError as error:
        raise NotTextError(error.cause, f"{error.remedy} Is it no text? {_conversion()}", error.place) from None
    if not any(map(str.strip, source.lines())):
        raise _no_samples(source)
    raise InputError("this is not a format that perfsift reads", _conversion(), source.name)


def _conversion() -> str:
    *others, last = (reader.description for reader in READERS.values())
    return f"Convert it to one of these, compressed or not: {'; '.join(others)}; or {last}."


def _stamp(profiles: Sequence[Profile]) -> str:
    """Returns a digest of the recorder's clock and the stacks as written, by which a repeated file is known."""
    digest = hashlib.blake2b(digest_size=16)
    for first in profiles[:1]:  # those of one file share both
        for text in (first.stamp, *sorted(map(";".join, first.stacks))):
            digest.update(text.encode(errors="replace") + b"\n")
    return digest.hexdigest()


def _no_samples(source: Source) -> InputError:
    return InputError("it holds no samples", "Check that the profiler ran, or leave the file out.", source.name)


def _cleaned(frame: str) -> str:
    """A frame without a terminal's colours, and with a space for each control character or no-break space."""
    return _INVISIBLE.sub(" ", _COLOUR.sub("", frame)).strip() or UNKNOWN


def _canonical(profile: Profile, identity: Callable[[Stack], Stack]) -> Profile:
    """Returns only the rows and stacks that have samples. Stacks with the same `identity` are merged."""
    rows = slice(None) if profile.counts.all() else profile.counts > 0
    stack_index = profile.stack_index[rows]
    used = np.zeros(len(profile.stacks), bool)
    used[stack_index] = True
    numbers: dict[Stack, int] = {}
    renumbered = np.zeros(len(used), np.int32)
    renumbered[used] = [numbers.setdefault(identity(stack), len(numbers)) for stack in compress(profile.stacks, used)]
    return replace(
        profile,
        stacks=list(numbers),
        stack_index=renumbered[stack_index],
        times=profile.times[rows],
        counts=profile.counts[rows],
    )


def at_time(profile: Profile, time: int | None) -> Profile:
    if time is None:
        return profile
    return replace(profile, times=np.full_like(profile.times, time), time_assumed=False)


def _with_revision(profile: Profile, revision: str | None, source: Source) -> Profile:
    if revision and profile.revision not in (None, revision):
        cause = f"it has samples of the revision {shown(profile.revision)}, not {shown(revision)}"
        raise InputError(cause, "Leave out --revision.", source.name)
    return replace(profile, revision=revision) if revision else profile
