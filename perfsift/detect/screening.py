"""Screens the series of one shard for rises: the prefilter on all of them, and `examine` on those that pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from perfsift.config import Scan
from perfsift.core.findings import Candidate, Part
from perfsift.core.model import Floats, Ints, Mask, SeriesBlock
from perfsift.detect.calltree.traffic import proportions
from perfsift.detect.calltree.workload import Workload
from perfsift.detect.series.examine import examine
from perfsift.detect.series.prefilter import Grid, prefilter
from perfsift.detect.series.windows import Series, Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.noise import rise_score

_ROWS_AT_ONCE = 1024  # small enough for the processor's cache
# `examine` is many short NumPy calls. Threads that trade the GIL at each are slower than one thread alone.
_EXAMINING = Lock()


@dataclass(frozen=True)
class Screened:
    """The candidates of one or more shards, and the counts of series that false-discovery control needs."""

    candidates: list[Candidate]
    series: int
    exposed: int  # the series whose noise could reach the threshold: only they can raise a false alarm
    smallest: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # for own series: smallest rise, threshold
    fallen: list[tuple[float, str]] = field(default_factory=list)  # z-scores of subroutines that cost may have left

    @classmethod
    def together(cls, shards: Sequence[Self]) -> Self:
        """Return the shards' results as one, in an order that does not depend on the sharding."""
        candidates = [candidate for shard in shards for candidate in shard.candidates]
        candidates.sort(key=lambda candidate: (candidate.subroutine, candidate.part, candidate.callee or ""))
        series, exposed = sum(shard.series for shard in shards), sum(shard.exposed for shard in shards)
        fallen = sorted(fall for shard in shards for fall in shard.fallen)
        return cls(candidates, series, exposed, np.vstack([shard.smallest for shard in shards]), fallen)


def by_subroutine(block: SeriesBlock) -> tuple[Ints, sparse.csr_array]:
    """Return the first row of each subroutine, and the sparse matrix that adds up each one's rows."""
    names = np.array(block.subroutines, object)
    firsts = np.flatnonzero(np.append(len(names) > 0, names[1:] != names[:-1]))
    rows = np.arange(len(names))
    adding = sparse.csr_array(
        (np.ones(len(rows), np.float32), rows, np.append(firsts, len(rows))), (len(firsts), len(rows))
    )
    return firsts, adding


def screen(block: SeriesBlock, workload: Workload, windows: Windows, scan: Scan) -> Screened:
    """Return the rises in a block, each with its verdicts.

    A subroutine has up to three kinds of series: its own samples, those with its callees, and, if it has several
    callers, those under each caller. Each is measured against the traffic of the entry points that it runs under.
    """
    firsts, adding = by_subroutine(block)
    rows = workload.rows(block.keys)
    calls, own = workload.inclusive[rows], adding @ workload.own[rows]
    inclusive = adding @ calls
    is_called = (calls.sum(axis=1) > 0) & np.array([caller is not None for caller in block.callers], bool)
    is_shared = adding.T @ (adding @ is_called) > 1
    grid, candidates, exposed, smallest = Grid.of(windows), [], 0, [np.zeros((0, 2))]
    inclusive_sums, each_row = grid.running(block.inclusive), sparse.eye_array(len(rows), format="csr")
    # A leaf's inclusive series is its own one, and a call to a function with one caller is that function's.
    kinds = [
        _Kind("own", adding, block.own, grid.running(block.own), own, own.sum(axis=1) > 0),
        _Kind("inclusive", adding, block.inclusive, inclusive_sums, inclusive, inclusive.sum(axis=1) > own.sum(axis=1)),
        _Kind("call", each_row, block.inclusive, inclusive_sums, calls, is_called & is_shared),
    ]
    traffic_sums = grid.running(workload.traffic.direct)
    fallen = []
    for kind in kinds:
        chosen = np.flatnonzero(kind.exists)
        for batch in np.split(chosen, range(_ROWS_AT_ONCE, len(chosen), _ROWS_AT_ONCE)) if len(chosen) else ():
            by_group = kind.by_group[batch].toarray()
            sums, exposure = kind.adding[batch] @ kind.sums, proportions(by_group) @ traffic_sums
            rough = prefilter(sums, exposure, grid)
            if workload.watched is not None:  # of a large service, only the stacks of what changed are read in detail
                own_rows, scores = batch if kind.part == "call" else firsts[batch], _fall_scores(sums, exposure, grid)
                fallen += [
                    (float(scores[at]), block.subroutines[own_rows[at]])
                    for at in np.flatnonzero(scores < TUNING.series.fallen_score)
                ]
            exposed += int(np.sum(TUNING.series.safe_score * rough.error > rough.least_change(scan)))
            if kind.part == "own":
                smallest.append(np.column_stack([rough.smallest, rough.least_change(scan)]))
            with _EXAMINING:
                for index in np.flatnonzero(rough.stands_out(scan)):
                    row = batch[index]
                    series = Series(kind.counts_of(row), workload.traffic.exposure(by_group[index]), windows)
                    examination = examine(series, scan, rough[index : index + 1])
                    if kind.part == "call":
                        candidates.append(
                            examination.candidate(str(block.callers[row]), "call", block.subroutines[row])
                        )
                    else:
                        candidates.append(examination.candidate(block.subroutines[firsts[row]], kind.part))
    return Screened(candidates, sum(int(kind.exists.sum()) for kind in kinds), exposed, np.vstack(smallest), fallen)


def _fall_scores(sums: Floats, exposure: Floats, grid: Grid) -> Floats:
    """Return the z-score of each series' extended window against the end of its history."""
    first = max(0, grid.analysis - max(1, 3 * grid.windows.recent // grid.length))
    old, new = (
        [side[:, end] - side[:, start] for side in (sums, exposure)]
        for start, end in ((first, grid.analysis), (-2, -1))
    )
    return rise_score(*old, *new)


class _Kind(NamedTuple):
    """One kind of series, each a sum of a block's rows. Only those that pass the prefilter are added up bin by bin."""

    part: Part
    adding: sparse.csr_array
    counts: Floats
    sums: Floats  # of `counts`, on the grid
    by_group: sparse.csr_array
    exists: Mask

    def counts_of(self, series: int) -> Floats:
        rows = self.adding.indices[self.adding.indptr[series] : self.adding.indptr[series + 1]]
        counts: Floats = self.counts[rows].sum(axis=0, dtype=float)
        return counts
