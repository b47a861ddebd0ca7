"""Reads the merged stacks of a span: everyone's, or those of some revisions or labels."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import StackTable
from perfsift.core.model import Floats, Ints, Mask, Profile, Stack
from perfsift.core.prefix_tree import PrefixTree
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import read_samples
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile
from perfsift.store.weights import Period, effective_weights, finest_weights, whole

_ENTRIES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Sender:
    """The samples of a span that have one revision and one set of labels."""

    key: int
    revision: str | None
    labels: Mapping[str, str]
    first: int
    last: int
    samples: int
    parts: Sequence[Part]


def senders(files: ServiceFiles, start: int, end: int) -> list[Sender]:
    """Pruned samples have none."""
    found: dict[int, list[Sender]] = defaultdict(list)
    for part in Catalog.of(files, start, end).whole_parts(start, end):
        for sender in _senders_in(files, part, max(start, part.first), min(end, part.last + 1)):
            found[sender.key].append(sender)
    return sorted(map(_together, found.values()), key=lambda sender: (sender.first, sender.key))


def merged(files: ServiceFiles, start: int, end: int, chosen: Sequence[Sender] | None = None) -> Profile:
    """One count for each stack, at the time `start`. Where rates are mixed, it is in samples of the highest."""
    parts = Catalog.of(files, start, end).parts(start, end) if chosen is None else parts_of(chosen)
    keys = None if chosen is None else {sender.key for sender in chosen}
    return merged_between(files, parts, np.array([start, end]), keys)


def merged_between(files: ServiceFiles, parts: Iterable[Part], ends: Ints, keys: Collection[int] | None) -> Profile:
    """As `merged`, of these parts and of the senders with these keys."""
    start, (stacks, counts) = int(ends[0]), _summed(files, parts, ends, keys)
    weights, period = finest_weights(counts)
    sums = whole(sum((weights[rate] * counts[rate][:, 0] for rate in counts), np.zeros(len(stacks))))
    return Profile(stacks, np.arange(len(stacks)), np.full(len(stacks), start), sums, period_ns=period)


def in_blocks(files: ServiceFiles, chosen: Sequence[Sender], blocks: int) -> dict[Stack, Floats]:
    """Each stack's samples in equal blocks of time. Mixed rates are weighed such that the noise is that of counts."""
    stacks, counts = _summed(files, parts_of(chosen), block_edges(chosen, blocks), {sender.key for sender in chosen})
    weights = effective_weights({period: block_counts.sum(axis=0) for period, block_counts in counts.items()})
    sums = whole(np.sum([weights[period] * block_counts for period, block_counts in counts.items()], axis=0))
    return {stack: row for stack, row in zip(stacks, sums.astype(float), strict=True) if row.any()}


def over_time(files: ServiceFiles, chosen: Sequence[Sender], edges: Ints) -> tuple[list[Stack], Floats, Period]:
    """Return the senders' stacks, their counts between each two edges, and the period that those are samples of."""
    keys = {sender.key for sender in chosen}
    parts = [part for part in parts_of(chosen) if part.first < edges[-1] and part.last >= edges[0]]
    return counts_between(files, parts, edges, keys)


def counts_between(
    files: ServiceFiles,
    parts: Iterable[Part],
    edges: Ints,
    keys: Collection[int] | None,
    is_open: Mapping[int, Mask] | None = None,
) -> tuple[list[Stack], Floats, Period]:
    """As `over_time`, of these parts and of the senders that `part_counts` is told of."""
    stacks, counts = _summed(files, parts, edges, keys, is_open)
    weights, period = finest_weights(counts)
    return (
        list(stacks),
        sum((weights[rate] * counts[rate] for rate in counts), np.zeros((len(stacks), len(edges) - 1))),
        period,
    )


def totals_by_second(files: ServiceFiles, chosen: Sequence[Sender], start: int, end: int) -> tuple[Ints, Ints, Floats]:
    """Return rows of a sender's index, a time and its total then. Mixed rates are given in samples of the highest."""
    keys, parts = pa.array([sender.key for sender in chosen], pa.uint64()), parts_of(chosen)
    weights, _ = finest_weights({part.period_ns: np.ones(1) for part in parts})
    rows: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for part in parts:
        for table in read_samples(files, part.name, ["source_id", "samples"], start, end):
            table = table.filter(pc.is_in(table["source_id"], keys))
            index, totals = pc.index_in(table["source_id"], keys).to_numpy(), table["samples"].to_numpy()
            rows.append((index, seconds(table["time"]), totals * weights[part.period_ns]))
    index, times, totals = map(np.concatenate, zip(*rows, strict=True))
    return index, times, totals


def senders_by_second(files: ServiceFiles, start: int, end: int) -> Ints:
    """Return for each second of a span how many senders have data in it."""
    counts = np.zeros(end - start, int)
    for part in Catalog.of(files, start, end).whole_parts(start, end):
        for table in read_samples(files, part.name, ["samples"], start, end):
            np.add.at(counts, seconds(table["time"]) - start, 1)
    return counts


def block_edges(chosen: Sequence[Sender], blocks: int) -> Ints:
    """Return the edges of equal blocks of the senders' time."""
    start, end = min(sender.first for sender in chosen), max(sender.last for sender in chosen) + 1
    return start - (-np.arange(blocks + 1) * (end - start) // blocks)


def parts_of(chosen: Iterable[Sender]) -> list[Part]:
    return sorted({part for sender in chosen for part in sender.parts})


def _together(pieces: Sequence[Sender]) -> Sender:
    first, last = min(piece.first for piece in pieces), max(piece.last for piece in pieces)
    return replace(
        pieces[0], first=first, last=last, samples=sum(piece.samples for piece in pieces), parts=parts_of(pieces)
    )


@lru_cache(256)
def _senders_in(files: ServiceFiles, part: Part, start: int, end: int) -> list[Sender]:
    found: dict[int, Sender] = {}
    for table in read_samples(files, part.name, ["source_id", "revision", "labels", "samples"], start, end):
        times = seconds(table["time"])
        rows = pa.table({"key": table["source_id"], "t": times, "n": table["samples"], "row": np.arange(len(times))})
        sums = [("row", "min"), ("t", "min"), ("t", "max"), ("n", "sum")]
        for row in rows.group_by("key", use_threads=False).aggregate(sums).to_pylist():
            key, facts = row["key"], (row["t_min"], row["t_max"], row["n_sum"], [part])
            if known := found.get(key):
                found[key] = _together([known, Sender(key, known.revision, known.labels, *facts)])
            else:
                revision, labels = (table[name][row["row_min"]].as_py() for name in ("revision", "labels"))
                found[key] = Sender(key, revision, dict(labels), *facts)
    return list(found.values())


def part_counts(
    files: ServiceFiles,
    part: Part,
    edges: Ints,
    keys: Collection[int] | None,
    is_open: Mapping[int, Mask] | None = None,
) -> SparseRows:
    """A row for each of the part's stacks, and a column for the time between each two edges.

    `is_open` has for each of the `keys` the columns in which that sender counts, which are at least one.
    """
    start, end, width = int(edges[0]), int(edges[-1]), part.bin_seconds
    file, blocks = StackFile.of(files, part.name), len(edges) - 1
    if keys is not None and blocks == 1:
        present = _senders_in(files, part, max(start, part.first), min(end, part.last + 1))
        keys = None if all(sender.key in keys for sender in present) else keys
    size, spans = file.size.stacks, [(start, end)]
    sums = SparseRows(np.zeros(size + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int64))
    if keys is None and blocks == 1:  # whole bins come from the table of stacks, which is much the smaller
        if start <= part.first and part.last < end:
            samples = files.read("stacks", part.name, ["samples"])["samples"].to_numpy()
            return SparseRows(np.arange(size + 1), np.zeros(size, np.int32), samples)
        if (low := -(-start // width) * width) < (high := end // width * width):
            inside = [group.row_sums(group.counts * (group.columns == 0)) for group in file.counts(low, high - low)]
            rows = np.flatnonzero(samples := np.concatenate(inside))
            sums, spans = SparseRows.summed(rows, 0 * rows, samples[rows], size), [(start, low), (high, end)]
    waiting: list[tuple[Ints, Ints, Ints]] = []

    def added_up() -> SparseRows:
        entries = zip((sums.spread(np.arange(size)), sums.columns, sums.counts), *waiting, strict=True)
        rows, columns, counts = map(np.concatenate, entries)
        return SparseRows.summed(rows, columns, counts, size)

    for span in spans:
        for table in read_samples(files, part.name, ["source_id", "stacks", "counts"], *span):
            if keys is not None:
                table = table.filter(pc.is_in(table["source_id"], pa.array(list(keys), pa.uint64())))
            block = np.searchsorted(edges, seconds(table["time"]), "right") - 1
            if is_open:
                sender = pc.index_in(table["source_id"], pa.array(list(is_open), pa.uint64())).to_numpy()
                is_counted = np.array(list(is_open.values()))[sender, block]
                table, block = table.filter(is_counted), block[is_counted]
            matrix = SparseRows.of(table["stacks"], table["counts"])
            waiting.append((matrix.columns, matrix.spread(block), matrix.counts))
            if sum(len(rows) for rows, _, _ in waiting) > max(_ENTRIES_AT_ONCE, len(sums.counts)):
                sums, waiting = added_up(), []
    return added_up()


def _summed(
    files: ServiceFiles,
    parts: Iterable[Part],
    edges: Ints,
    keys: Collection[int] | None,
    is_open: Mapping[int, Mask] | None = None,
) -> tuple[PrefixTree, dict[Period, Floats]]:
    """The stacks that have samples, and their counts at each rate."""
    counts: list[tuple[Period, SparseRows]] = []

    def tables() -> Iterator[StackTable]:
        for part in parts:
            if len(used := np.flatnonzero((matrix := part_counts(files, part, edges, keys, is_open)).sizes)):
                counts.append((part.period_ns, matrix.take(used)))
                for tree, _ in StackFile.of(files, part.name).trees():
                    here = used[used < len(tree)]
                    yield from (table.compact() for table in tree.take(here).tables())
                    used = used[len(here) :] - len(tree)

    stacks, row_of = PrefixTree.joined(tables())
    sums = {period: np.zeros((len(stacks), len(edges) - 1)) for period, _ in counts}
    for period, matrix in counts:
        rows, row_of = row_of[: len(matrix)], row_of[len(matrix) :]
        sums[period][matrix.spread(rows), matrix.columns] += matrix.counts
    return stacks, sums
