"""A part's table of series: a row for each subroutine and outermost caller, with a count for every bin."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from perfsift.core.calls import NO_CALLER, blocks, distinct_calls
from perfsift.core.model import Hashes, Ints
from perfsift.core.prefix_tree import PrefixTree
from perfsift.core.range_sums import RangeSums
from perfsift.store.layout import timestamps
from perfsift.store.stacks import Binned

_ROWS_AT_ONCE, _GROUP_ROWS = 8192, 1024
_NODES_AT_ONCE = 1 << 17
_TIERS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])  # of the subroutines


def series_tables(binned: Binned) -> Iterator[pa.Table]:
    """A row group at a time. Every stack must have samples."""
    matrix, size = binned.matrix, int(binned.matrix.columns.max()) + 1
    edges = matrix.offsets.astype(np.int32)
    callees, callers, call_at, of_leaf, starts, ends = _calls(binned.stacks, edges)
    names = pa.array(binned.stacks.frames, pa.string())
    ids = np.append(binned.frame_ids, np.uint64(0))  # NO_CALLER takes the last
    tiers = _tiers(callees, call_at, starts, ends, matrix.counts) if len(names) > _ROWS_AT_ONCE else 0 * callees
    order = np.lexsort((ids[callers], ids[callees], tiers))
    callees, callers, row_of = callees[order], callers[order], np.argsort(order).astype(np.int32)
    members = {
        "inclusive": (row_of[call_at], RangeSums(matrix.columns, matrix.counts, size, starts, ends)),
        "own": (row_of[of_leaf], RangeSums(matrix.columns, matrix.counts, size, edges[:-1], edges[1:])),
    }
    is_missing = np.ones(size, bool)
    is_missing[matrix.columns] = False

    def lists(rows: Ints, row_at: Ints, sums: RangeSums) -> pa.Array:
        chosen = np.flatnonzero((int(rows[0]) <= row_at) & (row_at <= int(rows[-1])))
        counts = sums.by_label(chosen, row_at[chosen] - int(rows[0]), len(rows))
        values = pa.array(counts.ravel(), mask=np.tile(is_missing, len(counts)) if is_missing.any() else None)
        return pa.ListArray.from_arrays(np.arange(len(counts) + 1) * size, values)

    groups = _group_edges(tiers[order], ids[callees])
    for block in blocks(np.diff(groups), _ROWS_AT_ONCE):
        rows = np.arange(groups[block.start], groups[block.stop])
        table = pa.table(
            {
                "subroutine_id": ids[callees[rows]],
                "caller_id": ids[callers[rows]],
                "subroutine": names.take(callees[rows]),
                "caller": names.take(pa.array(callers[rows], mask=callers[rows] == NO_CALLER)),
                "start": timestamps(np.full(len(rows), binned.start)),
                **{name: lists(rows, *member) for name, member in members.items()},
            }
        )
        for start, end in pairwise(groups[block.start : block.stop + 1] - rows[0]):
            yield table[start:end]


def _group_edges(tiers: Ints, ids: Hashes) -> Ints:
    """Cut each tier by the leading bits of its ids, as shards are cut, so that no two shards decode one group."""
    bits = np.ceil(np.log2(np.maximum(np.bincount(tiers) / _GROUP_ROWS, 1))).astype(np.uint64)
    cells = (ids >> np.uint64(32)) >> (np.uint64(32) - bits[tiers])
    is_first = np.append(True, (cells[1:] != cells[:-1]) | (tiers[1:] != tiers[:-1]))
    return np.append(np.flatnonzero(is_first), len(ids))


def _calls(stacks: PrefixTree, edges: Ints) -> tuple[Ints, ...]:
    """Return the callees and callers, the call of each outermost node and each leaf, and each such node's entries.

    `edges` are where each stack's entries begin. A few stacks at a time stay in the processor's cache.
    """
    pieces, known = [], 0
    for block in blocks(np.diff(stacks.offsets), max(_NODES_AT_ONCE, len(stacks.frames))):
        tree = stacks.take(np.arange(block.start, block.stop))
        callees, callers, nodes, call_at, of_leaf = tree.calls()
        entries = (edges[block.start :][rows[nodes]] for rows in (tree.stack_at, tree.end_at))
        pieces.append((callees, callers, (known + call_at).astype(np.int32), known + of_leaf, *entries))
        known += len(callees)
    callees, callers, call_at, of_leaf, starts, ends = map(np.concatenate, zip(*pieces, strict=True))
    callees, callers, call_of = distinct_calls(callees, callers, len(stacks.frames))
    return callees, callers, call_of.astype(np.int32)[call_at], call_of[of_leaf], starts, ends


def _tiers(callees: Ints, call_at: Ints, starts: Ints, ends: Ints, counts: Ints) -> Ints:
    """The heavy subroutines lie together, so that a scan need not decode those that are too light to matter."""
    running, samples = np.append(0, np.cumsum(counts)), np.zeros(len(callees), np.int64)
    for first in range(0, len(call_at), _NODES_AT_ONCE):
        nodes = slice(first, first + _NODES_AT_ONCE)
        np.add.at(samples, call_at[nodes], running[ends[nodes]] - running[starts[nodes]])
    inclusive = np.bincount(callees, samples)
    return np.searchsorted(-np.quantile(inclusive, 1 - _TIERS), -inclusive[callees])
