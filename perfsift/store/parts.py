"""Writes a part's three files, and reads its samples second by second."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from perfsift.core.errors import StoreError
from perfsift.core.model import Hashes, Ints
from perfsift.core.prefix_tree import PrefixTree
from perfsift.core.units import END_OF_TIME
from perfsift.store.catalog import Part
from perfsift.store.layout import LINES, PART_KINDS, SCHEMAS, ServiceFiles, hashes, seconds, timestamps
from perfsift.store.series import series_tables
from perfsift.store.sparse import SparseRows
from perfsift.store.stack_files import StackFile
from perfsift.store.stacks import Binned

GROUP_ENTRIES = 1 << 19  # in a row group of samples, which is the least that a question about a few seconds reads


@dataclass(frozen=True)
class NewPart:
    files: ServiceFiles
    name: str
    bin_seconds: int
    period_ns: int | None
    thinned: bool = False

    def write(self, binned: Binned, samples: Iterable[pa.Table], series: Iterable[pa.Table] | None = None) -> pa.Table:
        """Write the three files and return the totals, to be published. `samples` number stacks as `binned` does.

        The `series` are those of `binned`, unless it is pruned.
        """
        totals = []

        def counted(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
            for table in map(self._completed, tables):
                totals.append(totals_of(table, self.name))
                yield table

        try:
            self.files.write("stacks", self.name, map(self._completed, binned.tables()), binned.notes())
            self.write_series(series or series_tables(binned))
            self.files.write("samples", self.name, counted(samples))
        except BaseException:
            self.discard()
            raise
        return summed_totals(pa.concat_tables(totals))

    def write_series(self, tables: Iterable[pa.Table]) -> None:
        self.files.write("series", self.name, map(self._completed, tables))

    def write_samples(self, tables: Iterable[pa.Table]) -> None:
        self.files.write("samples", self.name, map(self._completed, tables))

    def discard(self) -> None:
        """In a bucket it is left to compaction: the lease may have passed to a process that has recovered the part."""
        for kind in () if self.files.folder.s3 else PART_KINDS:
            with suppress(StoreError):  # the next compaction removes what is left
                (self.files.folder / kind).delete(self.name)

    def _completed(self, table: pa.Table) -> pa.Table:
        for name in ("bin_seconds", "period_ns", "thinned"):
            value = pa.scalar(getattr(self, name), SCHEMAS["samples"].field(name).type)
            table = with_column(table, name, pa.repeat(value, len(table)))
        return table


def with_column(table: pa.Table, name: str, values: pa.Array) -> pa.Table:
    return table.select([other for other in table.column_names if other != name]).append_column(name, values)


def no_lines(rows: int) -> pa.Array:
    return pa.repeat(pa.scalar([], LINES), rows)


def source_ids(sources: Iterable[tuple[str | None, Mapping[str, str]]]) -> Hashes:
    return hashes(json.dumps([revision, sorted(labels.items())]) for revision, labels in sources)


def totals_of(samples: pa.Table, name: str) -> pa.Table:
    """Return the totals of a part's table of samples, or of a piece of it."""
    width, is_thinned = samples["bin_seconds"][0].as_py(), samples["thinned"][0].as_py()
    bins = seconds(samples["time"]) // width * width
    columns = {column: samples[column] for column in samples.column_names} | {
        "time": timestamps(bins),
        "first": samples["time"],
        "last": timestamps(bins + width - 1) if is_thinned else samples["time"],
        "entries": pc.list_value_length(samples["counts"]),
        "part": pa.repeat(name, len(samples)),
    }
    return summed_totals(pa.table(columns).select(SCHEMAS["totals"].names))


def summed_totals(totals: pa.Table) -> pa.Table:
    """With one row for each bin and revision."""
    sums = {"samples": "sum", "first": "min", "last": "max", "entries": "sum", "time_assumed": "any"}
    keys = [name for name in totals.column_names if name not in sums]
    table = totals.group_by(keys, use_threads=False).aggregate(list(sums.items()))
    table = table.rename_columns({f"{name}_{how}": name for name, how in sums.items()})
    return table.select(totals.column_names).cast(SCHEMAS["totals"]).sort_by("time")


def group_times(files: ServiceFiles, name: str) -> Ints:
    """The first and the last time in each row group of a part's samples."""

    def read(file: pq.ParquetFile) -> Ints:
        ends = (file.metadata.row_group(number).column(0).statistics for number in range(file.num_row_groups))
        return np.array([(group.min_raw // 1000, group.max_raw // 1000) for group in ends])

    return files.using("samples", name, read)


def read_group(files: ServiceFiles, name: str, number: int, columns: Sequence[str] | None = None) -> pa.Table:
    table = files.using("samples", name, lambda file: file.read_row_group(number, columns, use_threads=False))
    if "digests" in table.column_names and "senders" not in table.column_names:  # format 1 did not name them
        digests = table["digests"].combine_chunks()
        senders = pa.ListArray.from_arrays(digests.offsets, np.zeros(len(digests.values), np.uint64))
        table = table.add_column(table.column_names.index("digests") + 1, "senders", senders)
    if "lines" not in table.column_names and (columns is None or "lines" in columns):  # nor had it these
        place = len(table.columns) if columns else table.column_names.index("senders") + 1
        table = table.add_column(place, "lines", no_lines(len(table)))
    return table


def read_samples(
    files: ServiceFiles, name: str, columns: Sequence[str] | None = None, start: int = 0, end: int = END_OF_TIME
) -> Iterator[pa.Table]:
    """A part's rows from `start` up to, but without, `end`, a row group at a time. They always have `time`."""
    for number, (first, last) in enumerate(group_times(files, name).tolist() if start < end else ()):
        if first < end and last >= start:
            table = read_group(files, name, number, None if columns is None else ["time", *columns])
            if first < start or last >= end:
                table = table.filter((start <= (times := seconds(table["time"]))) & (times < end))
            if len(table):
                yield table


def rebinned(files: ServiceFiles, part: Part, width: int) -> Binned:
    """Return a part's stacks in bins of `width`, from its samples, for a width that is no multiple of its own."""
    stacks, row_of = PrefixTree.joined(StackFile.of(files, part.name).tables())
    pieces = []
    for table in read_samples(files, part.name, ["stacks", "counts"]):
        matrix = SparseRows.of(table["stacks"], table["counts"])
        pieces.append((row_of[matrix.columns], matrix.spread(seconds(table["time"])), matrix.counts))
    rows, times, counts = map(np.concatenate, zip(*pieces, strict=True))
    start = int(times.min()) // width * width
    return Binned(stacks, SparseRows.summed(rows, (times - start) // width, counts, len(stacks)), start, width)
