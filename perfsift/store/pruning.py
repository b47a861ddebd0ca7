"""Prunes old parts: their series stay exact, and their stacks are cut back to the heavy call paths.

Most of a real service's stacks are rare, and they are most of its bytes. Charts do not read them. Scans and
comparisons do, so those leave pruned parts out.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.calls import StackTable, call_keys
from perfsift.core.measure import ProfileType
from perfsift.core.model import Ints, Mask
from perfsift.core.prefix_tree import NO_NODE, PrefixTree
from perfsift.store.catalog import PRUNED_SUFFIX, Catalog, Part
from perfsift.store.layout import PART_BINS, ServiceFiles, new_name, seconds, timestamps
from perfsift.store.merging import joined_parts, regrouped, renumbered, thinned
from perfsift.store.parts import NewPart
from perfsift.store.row_groups import read_rows
from perfsift.store.series import series_tables
from perfsift.store.sparse import SparseRows
from perfsift.store.stacks import Binned

PRUNED = "[pruned]"  # the leaf that stands for a frame's light callees

_LEAST_SHARE = 0.001  # of a part's samples, for a call path to stay
_ROWS_AT_ONCE = 8192
_KEYS, _COUNTS = ["subroutine_id", "caller_id", "subroutine", "caller"], ["inclusive", "own"]


@dataclass(frozen=True)
class Pruning:
    """Which of a service's samples may be pruned. The default is none."""

    before: int = 0
    spared: Sequence[tuple[int, int]] = ()  # spans whose bins keep all their detail

    def spares(self, times: Ints, width: int) -> Mask:
        bins, is_spared = times // width * width, np.zeros(len(times), bool)
        for start, end in self.spared:
            is_spared |= (start < bins + width) & (bins < end)
        return is_spared

    def is_due(self, catalog: Catalog, part: Part) -> bool:
        """A window's parts are due together, so that they are merged only once afterwards."""
        if part.is_pruned or (part.window + 1) * PART_BINS * part.bin_seconds > self.before:
            return False
        return not self.spares(seconds(catalog.rows([part])["time"]), part.bin_seconds).all()


Prunings = Mapping[ProfileType, Pruning]


def prune_part(files: ServiceFiles, part: Part, pruning: Pruning) -> pa.Table:
    """Returns the totals of what replaces a part: a pruned one, and a whole one for the bins that are spared."""
    width = part.bin_seconds

    def rows(samples: Iterable[pa.Table], spared: bool) -> Iterator[pa.Table]:
        tables = (table.filter(pruning.spares(seconds(table["time"]), width) == spared) for table in samples)
        return (table for table in tables if len(table))

    binned, samples = joined_parts(files, [part])
    is_spared = pruning.spares(binned.start + width * np.arange(PART_BINS), width)
    old, old_rows = _in_bins(binned, ~is_spared)
    old_samples = (renumbered(table, old_rows) for table in rows(samples(), spared=False))
    totals = [_write_pruned(files, [part], old, old_samples, series_tables(old))]
    if is_spared[binned.matrix.columns].any():
        whole, whole_rows = _in_bins(binned, is_spared)
        first, last = _extent(whole)
        new = NewPart(
            files, new_name(max(first, part.first), min(last, part.last)), width, part.period_ns, part.thinned
        )
        totals.append(new.write(whole, regrouped(renumbered(table, whole_rows) for table in rows(samples(), True))))
    return pa.concat_tables(totals)


def merge_pruned(files: ServiceFiles, parts: Sequence[Part]) -> pa.Table:
    """As `merge_parts`, but the series are added up, as the stacks no longer give them."""
    binned, samples = joined_parts(files, parts)
    return _write_pruned(files, parts, binned, samples(), _summed_series(files, parts, binned))


def _write_pruned(
    files: ServiceFiles, parts: Sequence[Part], binned: Binned, samples: Iterable[pa.Table], series: Iterable[pa.Table]
) -> pa.Table:
    stacks, row_of = _heavy_paths(binned.stacks, binned.matrix.row_sums())
    matrix = SparseRows.summed(binned.matrix.spread(row_of), binned.matrix.columns, binned.matrix.counts, len(stacks))
    first, last = _extent(binned)
    name = new_name(max(first, min(part.first for part in parts)), last) + PRUNED_SUFFIX
    rows = regrouped(thinned(renumbered(table, row_of), binned.width) for table in samples)
    new = NewPart(files, name, binned.width, parts[0].period_ns, thinned=True)
    return new.write(replace(binned, stacks=stacks, matrix=matrix), rows, series)


def _heavy_paths(tree: PrefixTree, samples: Ints) -> tuple[PrefixTree, Ints]:
    """Cuts each stack below its last heavy node. Returns the distinct stacks, and the new row of each old one."""
    running = np.append(0, np.cumsum(samples))
    last = tree.deepest(running[tree.end_at] - running[tree.stack_at] >= _LEAST_SHARE * running[-1])
    is_cut = last != tree.offsets[1:] - 1
    kinds, kind_of = np.unique(np.column_stack([last, is_cut]), axis=0, return_inverse=True)
    paths = tree.paths_to(np.maximum(kinds[:, 0], 0))
    stacks = [
        (() if node == NO_NODE else path) + ((PRUNED,) if cut else ())
        for (node, cut), path in zip(kinds.tolist(), paths, strict=True)
    ]
    pruned, row_of = PrefixTree.joined([StackTable.of(stacks)])
    return pruned, row_of[kind_of.ravel()]


def _in_bins(binned: Binned, is_wanted: Mask) -> tuple[Binned, Ints]:
    """Returns the stacks that have samples in some of the bins, and the new row of each old one."""
    matrix = binned.matrix
    if (wanted := is_wanted[matrix.columns]).all():
        return binned, np.arange(len(matrix))
    offsets, columns = np.append(0, np.cumsum(wanted))[matrix.offsets], matrix.columns[wanted]
    some = SparseRows(offsets, columns - (first := int(columns.min())), matrix.counts[wanted])
    return replace(binned, matrix=some, start=binned.start + first * binned.width).sampled()


def _extent(binned: Binned) -> tuple[int, int]:
    return binned.start, binned.start + (int(binned.matrix.columns.max()) + 1) * binned.width - 1


def _summed_series(files: ServiceFiles, parts: Sequence[Part], binned: Binned) -> Iterator[pa.Table]:
    """Yields the sum of the parts' series in the bins of `binned`, for a few subroutines at a time."""
    callees = [files.read("series", part.name, _KEYS[:1])[_KEYS[0]].to_numpy() for part in parts]
    distinct, is_missing = np.unique(np.concatenate(callees)), np.bincount(binned.matrix.columns) == 0
    for first in range(0, len(distinct), _ROWS_AT_ONCE):
        low, high = distinct[first : first + _ROWS_AT_ONCE][[0, -1]]
        chosen = (np.flatnonzero((low <= ids) & (ids <= high)) for ids in callees)
        tables = [_series_rows(files, part, rows) for part, rows in zip(parts, chosen, strict=True) if len(rows)]
        keys = pa.concat_tables(table.select(_KEYS) for table in tables)
        calls = call_keys(keys["subroutine_id"].to_numpy(), keys["caller_id"].to_numpy())
        _, firsts, row_of = np.unique(calls, return_index=True, return_inverse=True)
        rows_of = np.split(row_of, np.cumsum([len(table) for table in tables])[:-1])
        summed = keys.take(firsts).append_column("start", timestamps(np.full(len(firsts), binned.start)))
        for name in _COUNTS:
            counts = np.zeros((len(firsts), len(is_missing)), np.int64)
            for table, rows in zip(tables, rows_of, strict=True):
                values = pc.list_flatten(table[name]).fill_null(0).to_numpy().reshape(len(table), -1)
                column = (int(seconds(table["start"][:1])[0]) - binned.start) // binned.width
                counts[rows, column : column + values.shape[1]] += values
            flat = pa.array(counts.ravel(), mask=np.tile(is_missing, len(counts)))
            summed = summed.append_column(
                name, pa.ListArray.from_arrays(np.arange(len(counts) + 1) * len(is_missing), flat)
            )
        yield summed.sort_by("subroutine_id")


def _series_rows(files: ServiceFiles, part: Part, rows: Ints) -> pa.Table:
    return files.using("series", part.name, lambda file: read_rows(file, rows, [*_KEYS, "start", *_COUNTS]))


def subroutine_sums(files: ServiceFiles, part: Part, start: int, end: int) -> Iterator[tuple[str, int, int]]:
    """Yields each series' subroutine, with its inclusive and own samples in the bins that begin within a span."""
    for group in range(files.using("series", part.name, lambda file: file.num_row_groups)):
        table = files.using("series", part.name, lambda file, group=group: file.read_row_group(group))  # type: ignore[misc]
        times = seconds(table["start"][:1]) + part.bin_seconds * np.arange(len(table["own"][0]))
        counts = (pc.list_flatten(table[name]).fill_null(0).to_numpy().reshape(len(table), -1) for name in _COUNTS)
        inclusive, own = (values[:, (start <= times) & (times < end)].sum(axis=1).tolist() for values in counts)
        yield from zip(table["subroutine"].to_pylist(), inclusive, own, strict=True)
