"""Reads a span of one service as arrays, for a scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from perfsift.core.budget import Budget
from perfsift.core.calls import StackTotals
from perfsift.core.model import Bins, Floats, Hashes, Ints, SeriesBlock
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import ServiceFiles, hashes, seconds
from perfsift.store.parts import read_samples
from perfsift.store.slices import Slice
from perfsift.store.span_series import read_series
from perfsift.store.span_stacks import StackReader, fit_together
from perfsift.store.stack_files import frames_in, usual_depth
from perfsift.store.weights import Period, effective_weights, period_sum_weights


@dataclass(frozen=True)
class Span:
    """The whole bins between two times. It lists its files once, so that every reader sees the same samples."""

    files: ServiceFiles
    parts: tuple[Part, ...]
    key: tuple[int, int, int]  # start, end and width, which with the parts decide the rest
    bins: Bins = field(compare=False)
    weights: Mapping[Period, Floats] = field(compare=False)  # of a sample in each bin; none unless rates are mixed

    @classmethod
    def of(cls, files: ServiceFiles, start: int, end: int, width: int, with_pruned: bool = False) -> Self:
        """Pruned samples are for charts, which read only the series."""
        start, end = -(-start // width) * width, end // width * width
        catalog = Catalog.of(files, start, end)
        listed = catalog.parts(start, end) if with_pruned else catalog.whole_parts(start, end)
        totals = _totals(files, catalog, listed, start, end, width)
        times, bin_of = np.unique(seconds(totals["time"]) // width * width, return_inverse=True)
        periods, counts = totals["period_ns"].fill_null(0).to_numpy(), totals["samples"].to_numpy()
        samples = {
            period or None: np.bincount(bin_of, counts * (periods == period), len(times))
            for period in np.unique(periods).tolist()
        }
        weights = effective_weights(samples) if len(samples) > 1 else {}
        if (scale := period_sum_weights(samples)) is not None:
            weights = {period: weights.get(period, 1) * scale for period in samples}
        sums = sum((weights.get(period, 1) * binned for period, binned in samples.items()), np.zeros(len(times)))
        names = set(totals["part"].unique().to_pylist())
        parts = tuple(part for part in catalog.parts() if part.name in names)
        return cls(files, parts, (start, end, width), Bins(times, sums, width), weights)

    def stack_totals(self) -> StackTotals:
        """The stacks of its parts, which may reach beyond it."""
        return StackReader.of(self.files, self.parts).stack_totals

    def counts(self) -> tuple[Ints, sparse.csc_array]:
        """The rows of `stack_totals` that have samples here, and their counts with a column for each bin."""
        return StackReader.of(self.files, self.parts).counts(self.key, self.bins, self.weights)

    def fits(self, budget: Budget) -> bool:
        """Whether all its stacks may be held at once. Otherwise they are read from its `slices`."""
        return fit_together(self.files, self.parts, budget.depth, budget.counts)

    def slices(self) -> list[Slice]:
        """Its share of each part, oldest first."""
        start, end, width = self.key
        return [Slice.of(self.files, part, width, start, end) for part in self.parts]

    def placing(self, piece: Slice) -> sparse.csr_array:
        """The matrix that takes counts from a slice's columns to the span's bins, and weighs them by their rate."""
        columns = np.flatnonzero((bin_of := self.bins.holding(piece.times)) >= 0)
        weights = self.weights[piece.part.period_ns][bin_of[columns]] if self.weights else np.ones(len(columns))
        places = columns.astype(np.int32), bin_of[columns]
        return sparse.csr_array((weights, places), shape=(len(bin_of), len(self.bins)))

    def since(self, first: int) -> Self:
        """Its bins from the one of this index on."""
        start, bins = int(self.bins.times[first]), Bins(self.bins.times[first:], self.bins.totals[first:], self.key[2])
        parts = tuple(part for part in self.parts if part.last >= start)
        weights = {period: weights[first:] for period, weights in self.weights.items()}
        return type(self)(self.files, parts, (start, *self.key[1:]), bins, weights)

    def usual_depth(self) -> float:
        """The mean depth of its parts' stacks."""
        return usual_depth(self.files, self.parts)

    def frames(self) -> list[str]:
        """The frames of its parts, which may reach beyond it."""
        return frames_in(self.files, self.parts)

    def series_count(self) -> int:
        """About how many series there are, from the files' footers alone."""
        sizes = (self.files.using("series", part.name, lambda file: file.metadata.num_rows) for part in self.parts)
        return max(sizes, default=0)

    def series(self, shard: int = 0, shards: int = 1, among: Hashes | None = None) -> SeriesBlock:
        """The series of one of `shards` equal ranges of subroutine ids, or only those of them that are `among` some."""
        ids = (2**64 * shard) // shards, (2**64 * (shard + 1)) // shards - 1
        return read_series(self.files, self.parts, self.bins, self.weights, ids, among)

    def series_of(self, frame: str) -> SeriesBlock:
        """The rows of one subroutine."""
        [id] = hashes([frame]).tolist()
        return read_series(self.files, self.parts, self.bins, self.weights, (id, id))


def _totals(files: ServiceFiles, catalog: Catalog, parts: list[Part], start: int, end: int, width: int) -> pa.Table:
    """The samples of each part by time, finely enough for bins of this width."""
    columns = ["time", "samples", "period_ns", "part"]
    stored = catalog.rows([part for part in parts if part.fits(width)]).select(columns)
    tables = [stored.filter((start <= (times := seconds(stored["time"]))) & (times < end))]
    for name in (part.name for part in parts if not part.fits(width)):
        for table in read_samples(files, name, columns[1:3], start, end):
            tables.append(table.append_column("part", pa.repeat(name, len(table))))
    return pa.concat_tables(tables)
