"""Makes one part of several, or a thinner one."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.model import Ints
from perfsift.store.catalog import Part
from perfsift.store.layout import ServiceFiles, new_name, seconds, timestamps
from perfsift.store.parts import GROUP_ENTRIES, NewPart, no_lines, read_samples, source_ids, with_column
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile, joined
from perfsift.store.stacks import Binned


def merge_parts(
    files: ServiceFiles, parts: Sequence[Part], thin: bool = False, rename: Callable[[str], str] | None = None
) -> pa.Table:
    """Gives the new part's totals. The parts have one window, width and rate. Their samples are never all in memory."""
    width, (binned, samples) = parts[0].bin_seconds, joined_parts(files, parts, rename)
    name = new_name(min(part.first for part in parts), max(part.last for part in parts))
    new = NewPart(files, name, width, parts[0].period_ns, thin or parts[0].thinned)
    return new.write(binned, regrouped(thinned(table, width) for table in samples()) if thin else samples())


def joined_parts(
    files: ServiceFiles, parts: Sequence[Part], rename: Callable[[str], str] | None = None
) -> tuple[Binned, Callable[[], Iterator[pa.Table]]]:
    """Returns the sum of the parts' stacks, and a function that reads their samples with the stacks numbered so."""
    parts = sorted(parts)
    stored = [StackFile.of(files, part.name) for part in parts]
    binned, row_of = joined(stored, parts[0].bin_seconds)
    if rename:
        binned, new_row_of = binned.renamed(rename)
        row_of = new_row_of[row_of]
    numbers = np.split(row_of, np.cumsum([file.size.stacks for file in stored])[:-1])
    return binned, lambda: regrouped(
        renumbered(table, part_numbers)
        for part, part_numbers in zip(parts, numbers, strict=True)
        for table in read_samples(files, part.name)
    )


def renumbered(samples: pa.Table, number_of: Ints) -> pa.Table:
    matrix = SparseRows.of(samples["stacks"], samples["counts"]).renumbered(number_of)
    return with_column(
        with_column(samples, "stacks", matrix.lists(matrix.columns)), "counts", matrix.lists(matrix.counts)
    )


def regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, entries = [], 0
    for table in tables:
        waiting.append(table)
        if (entries := entries + pc.sum(pc.list_value_length(table["counts"])).as_py()) >= GROUP_ENTRIES // 2:
            yield pa.concat_tables(waiting)
            waiting, entries = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def thinned(samples: pa.Table, width: int) -> pa.Table:
    """A row for each bin and revision, at its first second. The digests stay, so that repeats are still known."""
    samples = samples.sort_by("time")
    times = seconds(samples["time"])
    revision_of = pc.dictionary_encode(samples["revision"].combine_chunks(), "encode").indices.to_numpy()
    _, first, row_of = np.unique(times // width * len(times) + revision_of, return_index=True, return_inverse=True)
    matrix = SparseRows.of(samples["stacks"], samples["counts"])
    matrix = SparseRows.summed(matrix.spread(row_of), matrix.columns, matrix.counts, len(first))
    known = samples.select(["digests", "senders"]).take(np.argsort(row_of, kind="stable"))
    sizes = np.bincount(row_of, pc.list_value_length(samples["digests"]).to_numpy()).astype(np.int64)
    revisions = samples["revision"].take(first)
    return pa.table(
        {
            "time": timestamps(times[first]),
            "source_id": source_ids((revision, {}) for revision in revisions.to_pylist()),
            "revision": revisions,
            "labels": pa.array([[]] * len(first), samples["labels"].type),
            "samples": matrix.row_sums(),
            "stacks": matrix.lists(matrix.columns),
            "counts": matrix.lists(matrix.counts),
            **{
                name: pa.ListArray.from_arrays(np.append(0, np.cumsum(sizes)), pc.list_flatten(lists).combine_chunks())
                for name, lists in zip(known.column_names, known.columns, strict=True)
            },
            "lines": no_lines(len(first)),
            "time_assumed": np.bincount(row_of, samples["time_assumed"].to_numpy()) > 0,
        }
    )
