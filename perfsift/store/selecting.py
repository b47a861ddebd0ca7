"""Reads the merged stacks of a span: everyone's, or those of some revisions or labels."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.model import Floats, Ints, Profile, Stack
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import ServiceFiles, seconds
from perfsift.store.parts import read_samples
from perfsift.store.sparse import SparseRows
from perfsift.store.stacks import stack_table
from perfsift.store.weights import Period, effective_weights, finest_weights, whole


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
    found: dict[int, list[Sender]] = defaultdict(list)
    for part in Catalog.of(files, start, end).parts(start, end):
        for sender in _senders_in(files, part, max(start, part.first), min(end, part.last + 1)):
            found[sender.key].append(sender)
    return sorted(map(_together, found.values()), key=lambda sender: (sender.first, sender.key))


def merged(files: ServiceFiles, start: int, end: int, chosen: Sequence[Sender] | None = None) -> Profile:
    """One count for each stack, at the time `start`. Where rates are mixed, it is in samples of the highest."""
    parts = Catalog.of(files, start, end).parts(start, end) if chosen is None else _parts_of(chosen)
    keys = None if chosen is None else {sender.key for sender in chosen}
    stacks, counts = _summed(files, parts, lambda part: _counts(files, part, np.array([start, end]), keys))
    weights, period = finest_weights(counts)
    sums = whole(sum((weights[rate] * counts[rate][:, 0] for rate in counts), np.zeros(len(stacks))))
    return Profile(stacks, np.arange(len(stacks)), np.full(len(stacks), start), sums, period_ns=period)


def in_blocks(files: ServiceFiles, chosen: Sequence[Sender], blocks: int) -> dict[Stack, Floats]:
    """Each stack's samples in equal blocks of time. Mixed rates are weighed such that the noise is that of counts."""
    start, end = min(sender.first for sender in chosen), max(sender.last for sender in chosen) + 1
    edges, keys = start - (-np.arange(blocks + 1) * (end - start) // blocks), {sender.key for sender in chosen}
    stacks, counts = _summed(files, _parts_of(chosen), lambda part: _counts(files, part, edges, keys))
    weights = effective_weights({period: block_counts.sum(axis=0) for period, block_counts in counts.items()})
    sums = whole(np.sum([weights[period] * block_counts for period, block_counts in counts.items()], axis=0))
    return {stack: row for stack, row in zip(stacks, sums.astype(float), strict=True) if row.any()}


def over_time(files: ServiceFiles, chosen: Sequence[Sender], edges: Ints) -> tuple[list[Stack], Floats, Period]:
    """Return the senders' stacks, their counts between each two edges, and the period that those are samples of."""
    keys = {sender.key for sender in chosen}
    parts = [part for part in _parts_of(chosen) if part.first < edges[-1] and part.last >= edges[0]]
    stacks, counts = _summed(files, parts, lambda part: _counts(files, part, edges, keys))
    weights, period = finest_weights(counts)
    return (
        stacks,
        sum((weights[rate] * counts[rate] for rate in counts), np.zeros((len(stacks), len(edges) - 1))),
        period,
    )


def totals_by_second(files: ServiceFiles, chosen: Sequence[Sender], start: int, end: int) -> tuple[Ints, Ints, Floats]:
    """Return rows of a sender's index, a time and its total then. Mixed rates are given in samples of the highest."""
    keys, parts = pa.array([sender.key for sender in chosen], pa.uint64()), _parts_of(chosen)
    weights, _ = finest_weights({part.period_ns: np.ones(1) for part in parts})
    rows: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for part in parts:
        for table in read_samples(files, part.name, ["source_id", "samples"], start, end):
            table = table.filter(pc.is_in(table["source_id"], keys))
            index, totals = pc.index_in(table["source_id"], keys).to_numpy(), table["samples"].to_numpy()
            rows.append((index, seconds(table["time"]), totals * weights[part.period_ns]))
    index, times, totals = map(np.concatenate, zip(*rows, strict=True))
    return index, times, totals


def _parts_of(chosen: Iterable[Sender]) -> list[Part]:
    return sorted({part for sender in chosen for part in sender.parts})


def _together(pieces: Sequence[Sender]) -> Sender:
    first, last = min(piece.first for piece in pieces), max(piece.last for piece in pieces)
    return replace(
        pieces[0], first=first, last=last, samples=sum(piece.samples for piece in pieces), parts=_parts_of(pieces)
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


def _counts(files: ServiceFiles, part: Part, edges: Ints, keys: Collection[int] | None) -> Floats:
    """A row for each of the part's stacks, and a column for the time between each two edges."""
    start, end, width = int(edges[0]), int(edges[-1]), part.bin_seconds
    size, blocks = files.using("stacks", part.name, lambda file: file.metadata.num_rows), len(edges) - 1
    if keys is not None and blocks == 1:
        present = _senders_in(files, part, max(start, part.first), min(end, part.last + 1))
        keys = None if all(sender.key in keys for sender in present) else keys
    counts, spans = np.zeros(size * blocks), [(start, end)]
    if keys is None:  # whole bins come from the table of stacks, which is much the smaller
        if start <= part.first and part.last < end:
            return np.array(files.read("stacks", part.name, ["samples"])["samples"], float).reshape(size, 1)
        if (low := -(-start // width) * width) < (high := end // width * width):
            table = files.read("stacks", part.name, ["times", "counts"])
            matrix, times = SparseRows.of(table["counts"], table["counts"]), seconds(pc.list_flatten(table["times"]))
            counts += matrix.row_sums(matrix.counts * ((low <= times) & (times < high)))
            spans = [(start, low), (high, end)]
    for span in spans:
        for table in read_samples(files, part.name, ["source_id", "stacks", "counts"], *span):
            if keys is not None:
                table = table.filter(pc.is_in(table["source_id"], pa.array(list(keys), pa.uint64())))
            matrix = SparseRows.of(table["stacks"], table["counts"])
            block = np.searchsorted(edges, seconds(table["time"]), "right") - 1
            np.add.at(
                counts, matrix.columns.astype(np.int64) * blocks + matrix.spread(block), matrix.counts.astype(float)
            )
    return counts.reshape(size, blocks)


def _summed(
    files: ServiceFiles, parts: Iterable[Part], count: Callable[[Part], Floats]
) -> tuple[list[Stack], dict[Period, Floats]]:
    """The stacks that have samples, and their counts at each rate."""
    row_of: dict[int, int] = {}
    stacks: list[Stack] = []
    sums: dict[Period, Floats] = {}
    for part in parts:
        if not len(used := np.flatnonzero((counts := count(part)).any(axis=1))):
            continue
        ids = files.read("stacks", part.name, ["stack_id"])["stack_id"].to_numpy()[used].tolist()
        rows = np.array([row_of.setdefault(id, len(row_of)) for id in ids])
        if len(new := used[rows >= len(stacks)]):
            table = stack_table(files.read("stacks", part.name, ["frames"])["frames"]).take(new)
            frames = tuple(np.array(table.frames, object)[table.flat])
            stacks += (frames[start:end] for start, end in pairwise(table.offsets.tolist()))
        sums[part.period_ns] = _grown(sums.get(part.period_ns, counts[:0]), len(stacks))
        sums[part.period_ns][rows] += counts[used]
    return stacks, {period: _grown(period_sums, len(stacks)) for period, period_sums in sums.items()}


def _grown(counts: Floats, rows: int) -> Floats:
    return counts if len(counts) == rows else np.pad(counts, ((0, rows - len(counts)), (0, 0)))
