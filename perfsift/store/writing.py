"""Adds a batch of profiles to a service, leaving out what it already has."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count
from operator import is_not
from typing import Self

import numpy as np
import pyarrow as pa

from perfsift.core.calls import StackTable, blocks, ranges
from perfsift.core.model import Hashes, Ints, Profile, Stack
from perfsift.core.prefix_tree import PrefixTree
from perfsift.core.units import END_OF_TIME
from perfsift.store.catalog import Catalog, Part, publish
from perfsift.store.digests import Seconds, stored_seconds
from perfsift.store.excerpts import Entries, excerpt_senders
from perfsift.store.growth import Ends, Prefixes, cut_short, last_seconds
from perfsift.store.layout import PART_BINS, SCHEMAS, ServiceFiles, hashes, new_name, timestamps
from perfsift.store.lines import lines_column
from perfsift.store.parts import GROUP_ENTRIES, NewPart, source_ids
from perfsift.store.rebuilding import REBUILT, Rebuilt
from perfsift.store.repeats import Ledger, Recording
from perfsift.store.sparse import SparseRows, numbered
from perfsift.store.stacks import Binned, stack_ids
from perfsift.store.stand_ins import superseded

_LABELS = SCHEMAS["samples"].field("labels").type


@dataclass(frozen=True)
class Written:
    samples: int
    repeated: int  # samples that the store already had
    repeated_files: frozenset[str] = field(default=frozenset(), compare=False)  # of which it had everything


class Batch:
    """Profiles as a row for each second of each, with the stacks numbered alike. Every profile must have samples."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self.profiles, (self.stacks, numbers) = profiles, _joined(profiles)
        times, rows = zip(*map(_by_second, profiles, numbers), strict=True)
        self.ids = stack_ids(self.stacks.tables())
        self.times, self.matrix = np.concatenate(times), SparseRows.stacked(rows)
        self.profile_of = np.repeat(np.arange(len(profiles)), [len(own_times) for own_times in times])
        self.contents = self._contents()
        self.digests = self._digests_as_written() if any(profile.written for profile in profiles) else self._digests()
        self.sources = pa.table(
            {
                "source_id": source_ids((profile.revision, profile.labels) for profile in profiles),
                "revision": pa.array([profile.revision for profile in profiles], pa.string()),
                "labels": pa.array([sorted(profile.labels.items()) for profile in profiles], _LABELS),
                "time_assumed": [profile.time_assumed for profile in profiles],
            }
        )

    @classmethod
    def of(cls, profiles: Sequence[Profile]) -> Self:
        try:
            return cls(profiles)
        except UnicodeEncodeError:  # a file's name or an argument may be any bytes, and Parquet takes only UTF-8
            return cls([_as_utf8(profile) for profile in profiles])

    def recordings(self, digests: Hashes) -> Iterator[Recording]:
        """The files among the profiles, which are those without an origin."""
        files = defaultdict[str | int, list[int]](list)
        for number, profile in enumerate(self.profiles):
            if not profile.origin:
                files[profile.file or number].append(number)
        starts, sizes = np.searchsorted(self.profile_of, np.arange(len(self.profiles) + 1)), self.matrix.sizes
        for numbers in map(np.array, files.values()):
            rows, first = ranges(starts[numbers], starts[numbers + 1]), self.profiles[numbers[0]]
            rows = rows[np.argsort(self.times[rows], kind="stable")]
            stamp = int(hashes([first.stamp])[0]) if first.stamp or first.time_assumed else None
            host = int(hashes([first.host])[0]) if first.host else None
            yield Recording(rows, digests[rows], self.times[rows], self.contents[rows], sizes[rows], stamp, host)

    def rename(self, name: Callable[[str], str]) -> None:
        """The digests stay those of the frames as they came, so a repeat is known whatever its names were stored as."""
        if new := self.stacks.renamed(name):
            self.stacks, number_of = new
            self.ids = stack_ids(self.stacks.tables())
            self.matrix = self.matrix.renumbered(number_of)

    def _contents(self) -> Hashes:
        # A sum does not depend on the order of the stacks.
        return self.matrix.row_sums(self.ids[self.matrix.columns] * self.matrix.counts.view(np.uint64)).view(np.uint64)

    def _digests_as_written(self) -> Hashes:
        """A period that is estimated changes as a table grows, and the file's own numbers do not."""
        whole = Batch.of(
            [
                replace(profile.written or profile, labels=profile.labels, origin=profile.origin)
                for profile in self.profiles
            ]
        )
        own, all_ = (batch.profile_of * END_OF_TIME + batch.times for batch in (self, whole))
        digests: Hashes = np.take(whole.digests, np.searchsorted(all_, own))
        return digests

    def _digests(self) -> Hashes:
        starts = np.searchsorted(self.profile_of, np.arange(1, len(self.profiles)))
        rows = zip(self.profiles, np.split(self.times, starts), np.split(self.contents, starts), strict=True)
        return hashes(text for row in rows for text in _digest_texts(*row))


def _digest_texts(profile: Profile, times: Ints, contents: Hashes) -> Iterator[str]:
    """Yield the text that is hashed for each second. Changing it would hide repeats of what is already stored."""
    period_ns = (profile.written or profile).period_ns
    source = json.dumps([profile.revision, sorted(profile.labels.items()), period_ns, profile.origin])
    for time, content in zip(times.tolist(), contents.tolist(), strict=True):
        yield f"{source} {'' if profile.time_assumed else time} {content}"


def write_batch(files: ServiceFiles, batch: Batch, width: int) -> Written:
    """The caller holds the service's lock. The file of totals comes last, and makes the whole batch visible."""
    offered = int(batch.matrix.counts.sum())
    batch, ledger, stand_ins = _admitted(files, batch)
    rows = np.flatnonzero(ledger.is_new)
    rows = rows[np.argsort(batch.times[rows], kind="stable")]
    periods = np.array([profile.period_ns or 0 for profile in batch.profiles])[batch.profile_of[rows]]
    windows = batch.times[rows] // (width * PART_BINS)
    parts, totals = [], []
    try:
        for period in np.unique(periods).tolist():  # counts at different rates must not be added up in one series
            alike = periods == period
            for part_rows in np.split(rows[alike], np.flatnonzero(np.diff(windows[alike])) + 1):
                parts.append(NewPart(files, new_name(*batch.times[part_rows[[0, -1]]].tolist()), width, period or None))
                totals.append(_write_part(parts[-1], batch, part_rows, ledger.senders))
    except BaseException:
        for part in parts:
            part.discard()
        raise
    if totals:
        publish(files, pa.concat_tables(totals), replaces=stand_ins)
    new = {batch.profiles[number].file for number in np.unique(batch.profile_of[rows]).tolist()}
    stored = int(batch.matrix.row_sums()[rows].sum())
    return Written(stored, offered - stored, frozenset({profile.file for profile in batch.profiles} - new))


def _as_utf8(profile: Profile) -> Profile:
    def clean(text: str) -> str:
        return text.encode(errors="replace").decode()

    return replace(
        profile,
        stacks=[tuple(map(clean, stack)) for stack in profile.stacks],
        revision=profile.revision and clean(profile.revision),
        labels={clean(key): clean(value) for key, value in profile.labels.items()},
    )


def _joined(profiles: Sequence[Profile]) -> tuple[PrefixTree, list[Ints]]:
    """Return the tree of the profiles' stacks, and for each profile the rows of its own."""
    tables, places, size = [], [], 0
    numbers = defaultdict[Stack, int](count().__next__)  # of the stacks that come as text, after all others
    for profile in profiles:
        if isinstance(profile.stacks, StackTable):
            tables.append(profile.stacks)
            places.append(np.arange(size, size := size + len(profile.stacks)))
        else:
            places.append(-1 - np.fromiter(map(numbers.__getitem__, profile.stacks), np.int64))
    tree, row_of = PrefixTree.joined([*tables, StackTable.of(list(numbers)[::-1])])
    return tree, [row_of[own] for own in places]


def _by_second(profile: Profile, numbers: Ints) -> tuple[Ints, SparseRows]:
    kept = slice(None) if profile.counts.all() else profile.counts > 0
    times, row_of = numbered(profile.times[kept].astype(np.int64, copy=False))
    stacks = numbers[profile.stack_index[kept]]
    return times, SparseRows.summed(row_of, stacks, profile.counts[kept], len(times))


def _admitted(files: ServiceFiles, batch: Batch) -> tuple[Batch, Ledger, list[Part]]:
    """As `_beside`, with the stand-ins whose every second the batch brings back."""
    any_assumed = any(profile.time_assumed for profile in batch.profiles)
    span = () if any_assumed else (int(batch.times.min()), int(batch.times.max()) + 1)
    parts = (catalog := Catalog.of(files, *span)).parts()
    if stand_ins := superseded(files, catalog.parts(*span), batch.digests):
        whole, ledger = _beside(files, [part for part in parts if part not in stand_ins], copy(batch))
        if superseded(files, stand_ins, whole.digests[ledger.is_new]) == stand_ins:
            return whole, ledger, stand_ins
    return *_beside(files, parts, batch), []


def _beside(files: ServiceFiles, parts: Sequence[Part], batch: Batch) -> tuple[Batch, Ledger]:
    """Return the batch less the rows that are already stored of grown seconds, and which of its seconds are new."""
    recordings = list(batch.recordings(batch.digests))
    pushed = np.flatnonzero(np.array([bool(profile.origin) for profile in batch.profiles])[batch.profile_of])
    spans = np.vstack(
        [
            np.unique(batch.times[pushed]).repeat(2).reshape(-1, 2),
            *(recording.times[[0, -1]] for recording in recordings),
        ]
    )
    any_assumed = any(profile.time_assumed for profile in batch.profiles)
    stored = stored_seconds(files, parts, spans, any_assumed)
    digests = batch.digests.copy()
    grown = [_grown(batch, recording, stored, digests) for recording in recordings]
    ledger = Ledger(stored, digests)
    ledger.admit_pushes(pushed, digests[pushed])
    doubtful = []
    for recording, (sender, _) in zip(batch.recordings(digests), grown, strict=True):
        ledger.admit(recording, sender)
        if recording.stamp is None:
            is_new, same_sender = ledger.is_new[recording.rows], stored.senders == ledger.senders[recording.rows[0]]
            has_grown = (recording.digests != batch.digests[recording.rows]).any()
            if is_new.all() or (not has_grown and np.isin(recording.times[is_new], stored.times[same_sender]).any()):
                doubtful.append(recording)
    profiles = list(batch.profiles)
    for number, prefixes, ends in chain.from_iterable(begun for _, begun in grown):
        rows = np.flatnonzero((batch.profile_of == number) & (digests != batch.digests) & ~ledger.is_new)
        if len(rows):
            rest = prefixes.without({time: ends[time] for time in batch.times[rows].tolist()})
            left = rest.times[rest.counts > 0]
            ledger.is_new[rows] = np.isin(batch.times[rows], left)
            # A second of which nothing is left keeps its row in the batch, and is a repeat.
            counts = np.where(np.isin(rest.times, left), rest.counts, profiles[number].counts)
            profiles[number] = replace(rest, counts=counts)
    if any(map(is_not, profiles, batch.profiles)):
        batch = Batch.of(profiles)
        batch.rename(files.normal_frame)
    for table in doubtful if stored.senders.any() else ():
        _leave_out_excerpt(files, parts, batch, table, ledger)
    if (stored.senders == REBUILT).any():
        _leave_out_rebuilt(files, parts, batch, ledger)
    return batch, ledger


def _leave_out_rebuilt(files: ServiceFiles, parts: Sequence[Part], batch: Batch, ledger: Ledger) -> None:
    """Takes from the batch the seconds that are held by samples which were made again, and so have no digests."""
    first, last = int(batch.times.min()), int(batch.times.max())
    found: dict[tuple[int | None, str | None], Rebuilt] = {}
    for number, profile in enumerate(batch.profiles):
        if not (alike := [part for part in parts if part.period_ns == profile.period_ns]):
            continue
        if (key := (profile.period_ns, profile.revision)) not in found:
            found[key] = Rebuilt(files, alike, profile.revision, first, last)
        rows = np.flatnonzero((batch.profile_of == number) & ledger.is_new)
        if len(rows := rows[found[key].covers(batch.times[rows])]):
            matrix = batch.matrix.take(rows)
            if found[key].holds(Entries(matrix.spread(batch.times[rows]), batch.ids[matrix.columns], matrix.counts)):
                ledger.is_new[rows] = False


def _leave_out_excerpt(
    files: ServiceFiles, parts: Sequence[Part], batch: Batch, table: Recording, ledger: Ledger
) -> None:
    """Takes from the batch what is stored of a table whose sender, or some of whose seconds, no digest told."""
    matrix, rows = batch.matrix, table.rows
    own, spread = ranges(matrix.offsets[rows], matrix.offsets[rows + 1]), rows.repeat(matrix.sizes[rows])
    stacks = batch.ids[matrix.columns[own]] + batch.sources["source_id"].to_numpy()[batch.profile_of[spread]]
    alike = [part for part in parts if part.period_ns == batch.profiles[batch.profile_of[rows[0]]].period_ns]
    for sender, had in excerpt_senders(files, alike, Entries(batch.times[spread], stacks, matrix.counts[own])).items():
        if table.may_be_from(sender):
            counts, row_of = matrix.counts.copy(), matrix.spread(np.arange(len(matrix)))
            counts[own] = np.maximum(counts[own] - had, 0)
            is_left = matrix.row_sums(counts) > 0
            ledger.senders[rows], ledger.is_new[rows] = sender, ledger.is_new[rows] & is_left[rows]
            counts = np.where(is_left[row_of], counts, matrix.counts)  # no row may be empty
            batch.matrix = SparseRows.summed(
                row_of[kept := counts > 0], matrix.columns[kept], counts[kept], len(matrix)
            )
            return


def _grown(
    batch: Batch, table: Recording, stored: Seconds, digests: Hashes
) -> tuple[int | None, list[tuple[int, Prefixes, Ends]]]:
    """Who sent a table's first rows, if that is sure, and the seconds of each profile whose prefixes are stored.

    Those seconds get the digests of their prefixes.
    """
    rows = table.rows[~np.isin(table.digests, stored.digests)]
    if table.stamp is not None or not len(rows) or stored.times.max(initial=-1) < batch.times[rows[0]]:
        return None, []
    numbers, last = np.unique(batch.profile_of[table.rows]).tolist(), last_seconds(stored)
    parts = [Prefixes(batch.profiles[number], partial(_digests_of, batch.profiles[number])) for number in numbers]
    cuts = (cut for cut in cut_short(parts, table.digests, stored) if table.may_be_from(cut[0]))
    sender, ends = next(cuts, (None, []))
    times = np.intersect1d(batch.times[rows], last.times)
    ends = ends or [part.ends(part.at(times), last.digests) for part in parts]
    for number, own_ends in zip(numbers, ends, strict=True):
        own = table.rows[batch.profile_of[table.rows] == number]
        for row in own[np.isin(batch.times[own], list(own_ends))].tolist():
            digests[row] = own_ends[int(batch.times[row])][2]
    return sender, list(zip(numbers, parts, ends, strict=True))


def _digests_of(profile: Profile, times: Ints, contents: Hashes) -> Hashes:
    return hashes(_digest_texts(profile, times, contents))


def _write_part(part: NewPart, batch: Batch, rows: Ints, senders: Hashes) -> pa.Table:
    width, matrix = part.bin_seconds, batch.matrix.take(rows)
    bins = batch.times[rows] // width
    by_stack = SparseRows.summed(
        matrix.columns, matrix.spread((bins - bins[0]).astype(np.int16)), matrix.counts, len(batch.ids)
    )
    binned, number_of = Binned(batch.stacks, by_stack, int(bins[0]) * width, width).sampled()
    return part.write(binned, _samples_tables(part.files, batch, rows, number_of, senders))


def _samples_tables(
    files: ServiceFiles, batch: Batch, rows: Ints, number_of: Ints, senders: Hashes
) -> Iterator[pa.Table]:
    last_rows = np.flatnonzero(np.diff(batch.profile_of, append=-1)).tolist()
    lines = {
        row: profile.scaled_lines() for row, profile in zip(last_rows, batch.profiles, strict=True) if profile.lines
    }
    for block in blocks(batch.matrix.sizes[rows], GROUP_ENTRIES):
        block_rows = rows[block]
        matrix = batch.matrix.take(block_rows).renumbered(number_of)
        sources = batch.sources.take(batch.profile_of[block_rows])
        yield pa.table(
            {
                "time": timestamps(batch.times[block_rows]),
                **{name: sources[name] for name in sources.column_names},
                "samples": matrix.row_sums(),
                "stacks": matrix.lists(matrix.columns),
                "counts": matrix.lists(matrix.counts),
                "digests": pa.ListArray.from_arrays(np.arange(len(block_rows) + 1), batch.digests[block_rows]),
                "senders": pa.ListArray.from_arrays(np.arange(len(block_rows) + 1), senders[block_rows]),
                "lines": lines_column([lines.get(row, {}) for row in block_rows.tolist()], files.normal_frame),
            }
        )
