"""Joins a service's small parts, and thins, prunes or drops old ones. The caller holds the lock for compacting.

Others may read and write meanwhile, and a kill at any moment leaves every sample visible exactly once.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from itertools import accumulate
from typing import Self

import pyarrow as pa

from perfsift.config.storage import Retention
from perfsift.core.units import DAY, HOUR
from perfsift.store.catalog import Catalog, Part, is_loose, parts_in, publish
from perfsift.store.disks import DRAFTS
from perfsift.store.layout import PART_BINS, PART_KINDS, SCHEMAS, ServiceFiles
from perfsift.store.merging import merge_parts
from perfsift.store.pruning import Pruning, merge_pruned, prune_part
from perfsift.store.stack_files import StackFile

RETIRED_SECONDS = HOUR  # how long a reader may take
_LEAST_PARTS, _MOST_PARTS = 8, 64  # in one merge, while their window is still being written
_SMALL_ENTRIES, _MOST_ENTRIES = 1 << 20, 1 << 27
_MOST_BYTES = 400 << 20  # that the stacks of one merge take, if none is in two parts
_WINDOWS_IN_TOTALS = 32


@dataclass(frozen=True)
class Compacted:
    parts_before: int
    parts_after: int
    thinned: int  # parts
    pruned: int
    dropped: int

    @classmethod
    def summed(cls, results: Iterable[Self]) -> Self:
        return cls(*map(sum, zip(*map(astuple, results), strict=True)))


@dataclass(frozen=True)
class Ageing:
    """What becomes of the old parts of one type of profile, as of `now`."""

    retention: Retention
    pruning: Pruning
    now: int

    def dropped(self, parts: Iterable[Part]) -> set[Part]:
        age = self.retention.drop_after
        return {part for part in parts if age and part.last < self.now - age}

    def thins(self, part: Part) -> bool:
        age = self.retention.thin_after
        return bool(age and part.last < self.now - age and not part.thinned and not part.is_stand_in)


def compact_parts(files: ServiceFiles, ageing: Ageing) -> Compacted:
    before = (catalog := Catalog.of(files)).parts()
    settle(files, dropped := ageing.dropped(before))
    parts = set(before) - dropped

    def replace(old: Sequence[Part], totals: pa.Table) -> None:
        publish(files, totals, replaces=old)
        parts.symmetric_difference_update([*old, *parts_in(totals)])

    def merge() -> None:
        while merges := list(_merges(files, parts, ageing.now)):
            for group in merges:
                replace(group, merge_pruned(files, group) if group[0].is_pruned else merge_parts(files, group))

    for part in (pruned := [part for part in sorted(parts) if ageing.pruning.is_due(catalog, part)]):
        replace([part], prune_part(files, part, ageing.pruning))
    merge()
    for part in (thinned := list(filter(ageing.thins, sorted(parts)))):
        replace([part], merge_parts(files, [part], thin=True))
    merge()
    settle(files)
    return Compacted(len(before), len(parts), len(thinned), len(pruned), len(dropped))


def free_space(files: ServiceFiles, ageing: Ageing) -> Compacted:
    """Drops, prunes and thins on a full disk. The room to write in is that of the series of the parts that will go.

    Should that fail, whoever misses such a file makes it again from the stacks.
    """
    before = (catalog := Catalog.of(files)).parts()
    dropped = ageing.dropped(before)
    pruned = {part for part in set(before) - dropped if ageing.pruning.is_due(catalog, part)}
    thinned = set(filter(ageing.thins, before)) - dropped - pruned
    for part in dropped | pruned | thinned:
        (files.folder / "series").delete(part.name)
    if dropped:
        settle(files, dropped)
        clear_away(files, at_once=True)
    for part in sorted(pruned | thinned, key=lambda part: (part in thinned, part.entries)):
        totals = prune_part(files, part, ageing.pruning) if part in pruned else merge_parts(files, [part], thin=True)
        publish(files, totals, replaces=[part])
        settle(files)
        clear_away(files, at_once=True)
    return Compacted(len(before), len(Catalog.of(files).parts()), len(thinned), len(pruned), len(dropped))


def clear_away(files: ServiceFiles, at_once: bool = False) -> None:
    """Deletes what no one can still be writing, nor reading unless it is `at_once`. This needs no free space."""
    live = {part.name for part in Catalog.of(files).parts()}
    for kind in SCHEMAS:
        for name in live.intersection((files.retired / kind).names()):  # by a process that had lost its lease
            (files.retired / kind).move(name, files.folder / kind)
        (files.retired / kind).delete_older(math.inf if at_once else time.time() - RETIRED_SECONDS)
        (files.folder / kind).delete_older(time.time() - DAY, DRAFTS)


def _merges(files: ServiceFiles, parts: Iterable[Part], now: int) -> Iterator[list[Part]]:
    """Yield groups of parts to merge, by size-tiered compaction, so that a sample is rewritten only a few times."""
    groups: dict[object, list[Part]] = defaultdict(list)
    for part in sorted(parts, key=lambda part: (part.entries.bit_length(), part.name)):  # alike in size, then in time
        if not part.is_stand_in:  # which may have to give way as a whole
            groups[part.bin_seconds, part.window, part.period_ns, part.thinned, part.is_pruned].append(part)
    for alike in groups.values():
        is_past = (alike[0].window + 1) * PART_BINS * alike[0].bin_seconds <= now
        least, most_of_all = (2, 7 / 8) if is_past else (_LEAST_PARTS, 1 / 2)
        sums = enumerate(accumulate(part.entries for part in alike[:_MOST_PARTS]), 1)
        worthwhile = [
            size
            for size, entries in sums
            if size >= least and entries <= _MOST_ENTRIES
            if alike[size - 1].entries <= most_of_all * entries or (is_past and entries <= _SMALL_ENTRIES)
        ]
        if worthwhile:
            memory = accumulate(StackFile.of(files, part.name).size.bytes for part in alike[: worthwhile[-1]])
            fitting = sum(total <= _MOST_BYTES for total in memory)
            # A group that fills the memory is worth merging, however few parts it has.
            if fitting > 1 and (fitting in worthwhile or 2 * alike[0].entries >= alike[fitting - 1].entries):
                yield alike[:fitting]


def settle(files: ServiceFiles, without: Collection[Part] = ()) -> None:
    """Leaves one file of totals for each stretch of time, and retires the parts that are replaced or unwanted."""
    catalog = Catalog.of(files)
    kept = set(catalog.parts()).difference(without)
    stretches = {name: set(map(_stretch, file.parts)) for name, file in catalog.totals.items()}
    crowd = Counter(stretch for covered in stretches.values() for stretch in covered)
    old = {
        name: file
        for name, file in catalog.totals.items()
        if is_loose(name) or not kept.issuperset(file.parts) or sum(map(crowd.__getitem__, stretches[name])) > 1
    }
    named = {part for file in old.values() for part in file.parts}
    for stretch in set(map(_stretch, named & kept)):
        publish(files, catalog.rows([part for part in named & kept if _stretch(part) == stretch]), joined=True)
    if old:
        files.commit(remove=old)
    while old:  # a file must outlast those that name the parts which it replaces
        remaining = {part.name for file in old.values() for part in file.parts}
        for name in [name for name, file in old.items() if remaining.isdisjoint(file.replaces)]:
            files.retire("totals", name)
            del old[name]
    for part in named - kept:
        for kind in PART_KINDS:
            files.retire(kind, part.name)


def _stretch(part: Part) -> tuple[int, int]:
    return part.bin_seconds, part.window // _WINDOWS_IN_TOTALS
