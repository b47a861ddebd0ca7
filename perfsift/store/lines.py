"""The samples of each source line. They are summed over a whole profile, and kept in the row of its last second."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perfsift.core.model import Lines
from perfsift.store.catalog import Catalog
from perfsift.store.layout import LINES, ServiceFiles, hashes, seconds
from perfsift.store.parts import read_samples


class SampledLines(NamedTuple):
    """Of the profiles that end in one second."""

    time: int
    revision: str | None
    lines: Lines  # of the subroutines that were asked for
    samples: int  # of all subroutines


def lines_column(rows: Sequence[Lines], name: Callable[[str], str]) -> pa.Array:
    """Return the column of `lines` for rows of samples. `name` gives a frame as it is stored."""
    entries = [(frame, line, count) for lines in rows for (frame, line), count in sorted(lines.items())]
    frames, numbers, counts = zip(*entries, strict=True) if entries else ((), (), ())
    distinct = {frame: at for at, frame in enumerate(dict.fromkeys(frames))}
    ids = hashes(name(frame).encode(errors="replace") for frame in distinct)
    columns = [
        ids[np.array([distinct[frame] for frame in frames], int)],
        np.array(numbers, np.int32),
        np.array(counts, np.int64),
    ]
    values = pa.StructArray.from_arrays(columns, fields=list(LINES.value_type))
    return pa.ListArray.from_arrays(np.cumsum([0, *map(len, rows)]), values)


def read_lines(files: ServiceFiles, frames: Iterable[str], start: int, end: int) -> Iterator[SampledLines]:
    """Yield the lines of these subroutines in each profile that has lines and ends from `start` until before `end`."""
    frames = list(frames)
    frame_of = dict(zip(hashes(frames).tolist(), frames, strict=True))
    for part in Catalog.of(files, start, end).parts(start, end):
        for table in read_samples(files, part.name, ["revision", "lines"], start, end):
            lists = table["lines"].combine_chunks()
            rows = pc.list_parent_indices(lists).to_numpy()
            ids, numbers, counts = (column.to_numpy() for column in lists.flatten().flatten())
            wanted = np.isin(ids, np.array(list(frame_of), np.uint64))
            found = defaultdict[int, Counter[tuple[str, int]]](Counter)
            for row, id, number, count in zip(*(c[wanted].tolist() for c in (rows, ids, numbers, counts)), strict=True):
                found[row][frame_of[id], number] += count
            totals, times = np.bincount(rows, counts), seconds(table["time"])
            for row in np.flatnonzero(totals).tolist():
                yield SampledLines(int(times[row]), table["revision"][row].as_py(), found[row], int(totals[row]))
