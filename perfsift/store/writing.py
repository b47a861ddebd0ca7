"""Adds a batch of profiles to a service, leaving out what it already has."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from perfsift.calls import StackTable
from perfsift.model import Ints, Profile
from perfsift.store import queries
from perfsift.store.layout import PART_BINS, SCHEMAS, Hashes, ServiceFiles, file_name, hashes
from perfsift.store.tables import Samples, series_table, stacks_table, timestamps


@dataclass(frozen=True)
class Written:
    samples: int
    repeated: int  # samples that the store already had


@dataclass(frozen=True, eq=False)
class _Source:
    """The new samples of one profile, in order of time. Those of one second share a digest."""

    profile: Profile
    samples: Samples
    seconds: Ints
    totals: Ints
    digests: Hashes

    def during(self, start: int, end: int) -> tuple[Samples, slice]:
        rows = slice(*np.searchsorted(self.samples.times, [start, end]))
        return self.samples[rows], slice(*np.searchsorted(self.seconds, [start, end]))

    @property
    def columns(self) -> dict[str, pa.Scalar]:
        profile = self.profile
        values = {
            "revision": profile.revision,
            "labels": sorted(profile.labels.items()),
            "period_ns": profile.period_ns,
        }
        return {name: pa.scalar(value, SCHEMAS["totals"].field(name).type) for name, value in values.items()}


def write_batch(files: ServiceFiles, profiles: Sequence[Profile], width: int) -> Written:
    """The caller holds the service's lock. The file of totals comes last, and makes the whole batch visible."""
    profiles = [profile for profile in profiles if profile.samples]
    if not profiles:
        return Written(0, 0)
    distinct = sorted({stack for profile in profiles for stack in profile.stacks})
    numbers = {stack: number for number, stack in enumerate(distinct)}
    stacks, ids = StackTable.of(distinct), hashes(map(";".join, distinct))

    known, sources = _known_digests(files, profiles), []
    for profile in profiles:
        renumbered = np.array([numbers[stack] for stack in profile.stacks], np.int32)[profile.stack_index]
        source = _new_samples(profile, Samples(renumbered, profile.times, profile.counts), ids, known)
        known = np.append(known, source.digests)
        sources += [source] if len(source.seconds) else []

    if sources:
        by_period: dict[int | None, list[_Source]] = defaultdict(list)
        for source in sources:  # counts at different sampling rates must not be added up in one series
            by_period[source.profile.period_ns].append(source)
        totals = [rows for alike in by_period.values() for rows in _write_parts(files, stacks, ids, alike, width)]
        files.write("totals", _name(sources, 0, 2**62, width), pa.concat_tables(totals))
    stored = sum(int(source.totals.sum()) for source in sources)
    return Written(stored, sum(profile.samples for profile in profiles) - stored)


def _known_digests(files: ServiceFiles, profiles: Sequence[Profile]) -> Hashes:
    if any(profile.time_assumed for profile in profiles):
        return queries.digests(files.totals())
    first, last = min(int(one.times.min()) for one in profiles), max(int(one.times.max()) for one in profiles)
    return queries.digests(files.totals(first, last + 1))


def _new_samples(profile: Profile, samples: Samples, ids: Hashes, known: Hashes) -> _Source:
    if not samples.counts.all():
        samples = samples[samples.counts > 0]
    if (np.diff(samples.times) < 0).any():
        samples = samples[np.argsort(samples.times, kind="stable")]
    starts = np.flatnonzero(np.diff(samples.times, prepend=samples.times[0] - 1))
    seconds = samples.times[starts]

    # A sum does not depend on the order of the rows, or on how they are split.
    contents = np.add.reduceat(ids[samples.stack] * samples.counts.astype(np.uint64), starts)
    sender = json.dumps([profile.revision, sorted(profile.labels.items()), profile.period_ns, profile.origin])
    digests = hashes(
        f"{sender} {'' if profile.time_assumed else second} {content}"
        for second, content in zip(seconds.tolist(), contents.tolist(), strict=True)
    )
    new, totals = ~np.isin(digests, known), np.add.reduceat(samples.counts, starts)
    if not new.all():
        samples = samples[np.repeat(new, np.diff(starts, append=len(samples.times)))]
    return _Source(profile, samples, seconds[new], totals[new], digests[new])


def _write_parts(
    files: ServiceFiles, stacks: StackTable, ids: Hashes, sources: Sequence[_Source], width: int
) -> Iterator[pa.Table]:
    """Writes the stacks and series of each stretch of time, and yields the totals that refer to them."""
    remaining = np.unique(np.concatenate([source.seconds for source in sources]))
    while len(remaining):
        start = int(remaining[0]) // width * width
        end = start + PART_BINS * width
        remaining = remaining[np.searchsorted(remaining, end) :]
        name = _name(sources, start, end, width)
        pieces = [(source, *source.during(start, end)) for source in sources]
        pieces = [piece for piece in pieces if len(piece[1].times)]

        tables = [stacks_table(stacks, ids, samples, source.columns) for source, samples, _ in pieces]
        files.write("stacks", name, pa.concat_tables(tables))
        columns = zip(*((samples.stack, samples.times, samples.counts) for _, samples, _ in pieces), strict=True)
        files.write("series", name, series_table(stacks, Samples(*map(np.concatenate, columns)), width))
        for source, _, rows in pieces:
            size = len(source.seconds[rows])
            yield pa.table(
                {
                    "time": timestamps(source.seconds[rows]),
                    "samples": source.totals[rows].astype(np.int64),
                    **{column: pa.repeat(value, size) for column, value in source.columns.items()},
                    "digest": source.digests[rows],
                    "part": pa.repeat(name, size),
                    "bin_seconds": np.full(size, width, np.int32),
                }
            )


def _name(sources: Sequence[_Source], start: int, end: int, width: int) -> str:
    """Named by content, so that a write repeated after a crash replaces what the first one left."""
    rows = [source.during(start, end)[1] for source in sources]
    seconds = np.concatenate([source.seconds[some] for source, some in zip(sources, rows, strict=True)])
    digests = np.concatenate([source.digests[some] for source, some in zip(sources, rows, strict=True)])
    content = hashlib.blake2b(np.sort(digests).tobytes() + str(width).encode(), digest_size=8)
    return file_name(int(seconds.min()), int(seconds.max()), content.hexdigest())
