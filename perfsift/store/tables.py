"""Turns samples into the tables of stacks and of series."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from perfsift.calls import NO_CALLER, StackTable, ranges
from perfsift.model import Ints, Mask
from perfsift.store.layout import TIME, Hashes, hashes

_ROWS_AT_ONCE = 200_000  # each row is repeated for every frame of its stack


@dataclass(frozen=True, eq=False)
class Samples:
    """Row i says that stack `stack[i]` of some table was seen `counts[i]` times at `times[i]`."""

    stack: Ints
    times: Ints
    counts: Ints

    def __getitem__(self, rows: Ints | Mask | slice) -> Self:
        return type(self)(self.stack[rows], self.times[rows], self.counts[rows])


def timestamps(seconds: Ints) -> pa.Array:
    return pa.array(seconds.astype(np.int64) * 1000, TIME)


def seconds(stamps: pa.Array | pa.ChunkedArray) -> Ints:
    milliseconds: Ints = stamps.cast(TIME).cast(pa.int64()).to_numpy()
    return milliseconds // 1000


def stacks_table(stacks: StackTable, ids: Hashes, samples: Samples, source: dict[str, pa.Scalar]) -> pa.Table:
    """A row for each stack, with its counts in order of time."""
    first, span = samples.times.min(), np.ptp(samples.times) + 1
    keys, row_of = np.unique(samples.stack.astype(np.int64) * span + samples.times - first, return_inverse=True)
    counts = np.zeros(len(keys), np.int64)
    np.add.at(counts, row_of, samples.counts)
    used, starts = np.unique(keys // span, return_index=True)
    offsets, kept = np.append(starts, len(keys)), stacks.take(used)
    return pa.table(
        {
            "stack_id": ids[used],
            "frames": pa.ListArray.from_arrays(kept.offsets, pa.array(kept.frames, pa.string()).take(kept.flat)),
            **{column: pa.repeat(value, len(used)) for column, value in source.items()},
            "samples": np.add.reduceat(counts, starts),
            "times": pa.ListArray.from_arrays(offsets, timestamps(keys % span + first)),
            "counts": pa.ListArray.from_arrays(offsets, counts),
        }
    )


def series_table(stacks: StackTable, samples: Samples, width: int) -> pa.Table:
    """A row for each subroutine and outermost caller, with a count for every bin from the first to the last."""
    used, stack_of = np.unique(samples.stack, return_inverse=True)
    stacks = stacks.take(used)
    positions = stacks.outermost
    callees, callers, call_at = stacks.calls(positions)
    names = pa.array(stacks.frames, pa.string())
    ids = np.append(hashes(stacks.frames), np.uint64(0))  # NO_CALLER takes the last
    order = np.lexsort((ids[callers], ids[callees]))
    callees, callers, call_at = callees[order], callers[order], np.argsort(order)[call_at]

    start = int(samples.times.min()) // width * width
    bins = (samples.times - start) // width
    size = int(bins.max()) + 1
    inclusive, own = np.zeros((2, len(callees) * size), np.int64)
    calls_from = np.searchsorted(positions, stacks.offsets)
    leaf_call = call_at[stacks.flat[positions] == stacks.leaf[stacks.stack_at[positions]]]
    np.add.at(own, leaf_call[stack_of] * size + bins, samples.counts)
    for first in range(0, len(bins), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        starts, ends = calls_from[stack_of[rows]], calls_from[stack_of[rows] + 1]
        cells = call_at[ranges(starts, ends)] * size + np.repeat(bins[rows], ends - starts)
        np.add.at(inclusive, cells, np.repeat(samples.counts[rows], ends - starts))

    missing = np.bincount(bins) == 0

    def lists(cells: Any) -> pa.Array:
        values = pa.array(cells, mask=np.tile(missing, len(callees)) if missing.any() else None)
        return pa.ListArray.from_arrays(np.arange(len(callees) + 1) * size, values)

    return pa.table(
        {
            "subroutine_id": ids[callees],
            "caller_id": ids[callers],
            "subroutine": names.take(callees),
            "caller": names.take(pa.array(callers, mask=callers == NO_CALLER)),
            "start": timestamps(np.full(len(callees), start)),
            "bin_seconds": np.full(len(callees), width, np.int32),
            "inclusive": lists(inclusive),
            "own": lists(own),
        }
    )
