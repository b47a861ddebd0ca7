"""Finds the sender of a table that holds only some rows of a stored one, or all of them and more, in any order.

Digests cannot show that, so the stored counts are compared. Samples that were thinned have lost them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from perfsift.core.model import Hashes, Ints
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import read_samples
from perfsift.store.repeats import UNNAMED, grouped
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import stored_ids

_LEAST_SECONDS = 10  # that agree and differ from each other: idle hosts agree often, but always in one way
_LEAST_EQUAL = 0.9  # of the counts. One is less if it was torn, or is the sum of several rows
_PROBE_SECONDS = 30
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Entries(NamedTuple):
    """A count for each second and stack."""

    times: Ints
    stacks: Hashes  # the stack's id plus that of its revision and labels
    counts: Ints

    @property
    def keys(self) -> Hashes:
        return self.stacks + self.times.astype(np.uint64) * _MIX

    def take(self, rows: Ints) -> "Entries":
        return Entries(self.times[rows], self.stacks[rows], self.counts[rows])

    def between(self, first: int, last: int) -> "Entries":
        return self.take(np.flatnonzero((first <= self.times) & (self.times <= last)))

    def counts_at(self, other: "Entries") -> Ints:
        """Its counts for the seconds and stacks of the other's entries."""
        keys, key_of = np.unique(np.append(self.keys, other.keys), return_inverse=True)
        sums = np.bincount(key_of[: len(self.times)], self.counts, len(keys))
        return sums[key_of[len(self.times) :]].astype(np.int64)


def excerpt_senders(files: ServiceFiles, parts: Sequence[Part], table: Entries) -> dict[int, Ints]:
    """Each sender of files whose samples hold the table's or are among them, and what it has of each entry."""
    times = np.unique(table.times)
    probe = times[len(times) // 2 :][:_PROBE_SECONDS][[0, -1]].tolist()  # far less to read, and it rules out most
    near = table.between(*probe)
    suspects = [
        sender for sender, entries in _stored(files, parts, *probe).items() if _inner(near, entries) is not None
    ]
    stored = _stored(files, parts, int(times[0]), int(times[-1]), suspects) if suspects else {}
    return {sender: entries.counts_at(table) for sender, entries in stored.items() if _same_sender(table, entries)}


def _inner(sent: Entries, stored: Entries) -> Entries | None:
    """Whichever of the two is contained in the other."""
    for inner, outer in ((sent, stored), (stored, sent)):
        whole, held = inner.counts_at(inner), outer.counts_at(inner)
        if len(whole) and (whole <= held).all() and np.mean(whole == held) >= _LEAST_EQUAL:
            return inner
    return None


def _same_sender(sent: Entries, stored: Entries) -> bool:
    if (inner := _inner(sent.between(stored.times.min(), stored.times.max()), stored)) is None:
        return False
    times, second_of = np.unique(inner.times, return_inverse=True)
    contents = np.zeros(len(times), np.uint64)
    np.add.at(contents, second_of, inner.stacks * inner.counts.astype(np.uint64))
    return len(np.unique(contents)) >= _LEAST_SECONDS


def _stored(
    files: ServiceFiles, parts: Sequence[Part], first: int, last: int, only: Sequence[int] = ()
) -> dict[int, Entries]:
    pieces = []
    for part in parts:
        if part.thinned or part.is_pruned or part.last < first or last < part.first:
            continue
        columns = ["source_id", "stacks", "counts", "digests", "senders"]
        for rows in read_samples(files, part.name, columns, first, last + 1):
            senders = pc.list_element(rows["senders"], 0).to_numpy()
            wanted = np.flatnonzero(np.isin(senders, np.array(only, np.uint64)) if only else senders != UNNAMED)
            if len(wanted):
                rows, ids = rows.take(wanted), stored_ids(files, part.name)
                matrix = SparseRows.of(rows["stacks"], rows["counts"])
                stacks = ids[matrix.columns] + matrix.spread(rows["source_id"].to_numpy())
                pieces.append(
                    (matrix.spread(senders[wanted]), matrix.spread(seconds(rows["time"])), stacks, matrix.counts)
                )
    if not pieces:
        return {}
    senders, *values = map(np.concatenate, zip(*pieces, strict=True))
    return {sender: Entries(*values).take(rows) for sender, rows in grouped(senders)}
