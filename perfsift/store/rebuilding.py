"""Makes a lost file of samples again from the stacks, and recognises its data if that is sent again.

The digests went with the file. So a profile is taken for a repeat if the rebuilt bins hold all that it has in their
time, stack by stack. Another sender's nearly always has a stack that they lack.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.model import Ints, Mask
from perfsift.store.catalog import Catalog, Part
from perfsift.store.excerpts import Entries
from perfsift.store.layout import SCHEMAS, ServiceFiles, hashes, seconds, timestamps
from perfsift.store.parts import no_lines, read_samples, source_ids
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile, stored_ids

REBUILT = 1  # the sender of the rows that were made again


def samples_from_stacks(files: ServiceFiles, part: Part) -> pa.Table:
    """Returns each bin's samples in its first second, but for one in its last, which keeps the bin's extent known.

    A bin that has several revisions gets none, as it cannot be divided.
    """
    sums = [("first", "min"), ("last", "max"), ("revision", "distinct", pc.CountOptions("all"))]
    totals = Catalog.of(files).rows([part]).group_by("time", use_threads=False)
    bins = totals.aggregate([*sums, ("time_assumed", "any")]).sort_by("time")
    starts, firsts, lasts = (seconds(bins[name]) for name in ("time", "first_min", "last_max"))
    by_stack = SparseRows.stacked(list(StackFile.of(files, part.name).counts(int(starts[0]), part.bin_seconds)))
    bin_of = np.searchsorted(starts, starts[0] + part.bin_seconds * by_stack.columns.astype(np.int64))
    stacks, counts = by_stack.spread(np.arange(len(by_stack))), by_stack.counts.copy()
    moved = np.unique(bin_of, return_index=True)[1]
    counts[moved] -= 1
    kept = counts > 0
    times, row_of = np.unique(np.append(firsts[bin_of][kept], lasts), return_inverse=True)
    stacks, counts = np.append(stacks[kept], stacks[moved]), np.append(counts[kept], np.ones_like(moved))
    matrix = SparseRows.summed(row_of, stacks, counts, len(times))
    bins = bins.take(np.searchsorted(starts, times, "right") - 1)
    revisions = [seen[0] if len(seen) == 1 else None for seen in bins["revision_distinct"].to_pylist()]
    # With digests of its own, a copy that a killed compaction leaves is still known for one.
    digests = hashes(f"{part.name} {time}" for time in times.tolist())
    one_each = partial(pa.ListArray.from_arrays, np.arange(len(times) + 1))
    return pa.table(
        {
            "time": timestamps(times),
            "source_id": source_ids((revision, {}) for revision in revisions),
            "revision": pa.array(revisions, pa.string()),
            "labels": pa.array([[]] * len(times), SCHEMAS["samples"].field("labels").type),
            "samples": matrix.row_sums(),
            "stacks": matrix.lists(matrix.columns),
            "counts": matrix.lists(matrix.counts),
            "lines": no_lines(len(times)),
            "digests": one_each(digests),
            "senders": one_each(np.full_like(digests, REBUILT)),
            "time_assumed": bins["time_assumed_any"],
        }
    )


class Rebuilt:
    """The rebuilt bins of some parts of one rate, from `first` to `last`, that may hold samples of a revision."""

    def __init__(self, files: ServiceFiles, parts: Sequence[Part], revision: str | None, first: int, last: int) -> None:
        self._width = width = max(part.bin_seconds for part in parts)
        self._extents: dict[int, tuple[int, int]] = {}  # the first and the last second of each bin
        self._pruned: set[int] = set()  # bins of which only the totals can be compared
        pieces = [Entries(np.zeros(0, np.int64), np.zeros(0, np.uint64), np.zeros(0, np.int64))]
        span = first // width * width, (last // width + 1) * width
        for part in (part for part in parts if part.first < span[1] and part.last >= span[0]):
            for table in read_samples(files, part.name, ["revision", "senders", "stacks", "counts"], *span):
                senders = table["senders"].combine_chunks()
                rows = pc.list_parent_indices(senders).to_numpy()[senders.flatten().to_numpy() == REBUILT]
                may_hold = np.array([own in (None, revision) for own in table["revision"].to_pylist()])
                if len(table := table.take(np.unique(rows[may_hold[rows]]))):
                    self._note(part, times := seconds(table["time"]))
                    matrix = SparseRows.of(table["stacks"], table["counts"])
                    stacks = stored_ids(files, part.name)[matrix.columns]
                    pieces.append(Entries(matrix.spread(times), stacks, matrix.counts))
        self._held = self._by_bin(Entries(*map(np.concatenate, zip(*pieces, strict=True))))

    def covers(self, times: Ints) -> Mask:
        extents = [self._extents.get(time // self._width, (1, 0)) for time in times.tolist()]
        return np.array([first <= time <= last for time, (first, last) in zip(times, extents, strict=True)], bool)

    def holds(self, entries: Entries) -> bool:
        sent = self._by_bin(entries)
        return bool((sent.counts_at(sent) <= self._held.counts_at(sent)).all())

    def _note(self, part: Part, times: Ints) -> None:
        for time in times.tolist():
            end = time - time % part.bin_seconds + part.bin_seconds - 1 if part.thinned else time
            first, last = self._extents.get(bin := time // self._width, (time, end))
            self._extents[bin] = min(first, time), max(last, end)
            if part.is_pruned:
                self._pruned.add(bin)

    def _by_bin(self, entries: Entries) -> Entries:
        bins = entries.times // self._width
        return Entries(bins, np.where(np.isin(bins, list(self._pruned)), np.uint64(0), entries.stacks), entries.counts)
