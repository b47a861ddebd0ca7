"""Looks at every series of a shard: each subroutine's own and inclusive counts, and each call to a shared one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.calls import NO_CALLER, StackTable
from perfsift.config import Scan
from perfsift.detect.examine import examine
from perfsift.detect.glance import Grid, glance
from perfsift.detect.series import Series, Windows
from perfsift.detect.traffic import Traffic, mix
from perfsift.findings import Candidate, Part
from perfsift.model import Floats, Ints, SeriesBlock

_ROWS_AT_ONCE = 1024  # small enough for the processor's cache
_SAFE_SCORE = 6.0  # noise never takes a series this many standard errors


@dataclass(frozen=True)
class Screened:
    candidates: list[Candidate]
    series: int
    exposed: int  # the series whose noise could reach the threshold: only they can raise a false alarm
    smallest: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # for own series: what would show, and must

    @classmethod
    def together(cls, shards: Sequence[Self]) -> Self:
        candidates = [candidate for shard in shards for candidate in shard.candidates]
        candidates.sort(key=lambda one: (one.subroutine, one.part, one.callee or ""))
        series, exposed = sum(shard.series for shard in shards), sum(shard.exposed for shard in shards)
        return cls(candidates, series, exposed, np.vstack([shard.smallest for shard in shards]))


@dataclass(frozen=True, eq=False)
class Survey:
    """The traffic, and how each stored series' samples divide among the entry points."""

    traffic: Traffic
    rows: Mapping[tuple[str, str | None], int]  # by subroutine and caller
    inclusive: sparse.csr_array  # rows by groups; the last row is empty
    own: sparse.csr_array

    @classmethod
    def of(cls, stacks: StackTable, totals: Floats, traffic: Traffic) -> Self:
        positions = stacks.outermost
        callees, callers, call_at = stacks.calls(positions)
        stack = stacks.stack_at[positions]
        cells, shape = (call_at, traffic.groups.of_stack[stack]), (len(callees) + 1, len(traffic.direct))
        names = {NO_CALLER: None, **dict(enumerate(stacks.frames))}
        return cls(
            traffic,
            {
                (stacks.frames[callee], names[caller]): row
                for row, (callee, caller) in enumerate(zip(callees, callers, strict=True))
            },
            sparse.csr_array((totals[stack], cells), shape=shape),
            sparse.csr_array((totals[stack] * (stacks.flat[positions] == stacks.leaf[stack]), cells), shape=shape),
        )


def by_subroutine(block: SeriesBlock) -> tuple[Ints, sparse.csr_array]:
    """The first row of each subroutine, and the matrix that adds up its rows."""
    names = np.array(block.subroutines, object)
    firsts = np.flatnonzero(np.append(len(names) > 0, names[1:] != names[:-1]))
    rows = np.arange(len(names))
    adding = sparse.csr_array(
        (np.ones(len(rows), np.float32), rows, np.append(firsts, len(rows))), (len(firsts), len(rows))
    )
    return firsts, adding


def screen(block: SeriesBlock, survey: Survey, windows: Windows, scan: Scan) -> Screened:
    firsts, adding = by_subroutine(block)
    rows = np.array([survey.rows.get(key, -1) for key in zip(block.subroutines, block.callers, strict=True)], int)
    calls, own = survey.inclusive[rows], adding @ survey.own[rows]
    inclusive = adding @ calls
    is_called = (calls.sum(axis=1) > 0) & np.array([caller is not None for caller in block.callers], bool)
    is_shared = adding.T @ (adding @ is_called) > 1
    # A leaf's inclusive series is its own one, and a call to a function with one caller is that function's.
    kinds: list[tuple[Part, Floats, sparse.csr_array, Ints]] = [
        ("own", adding @ block.own, own, np.flatnonzero(own.sum(axis=1) > 0)),
        ("inclusive", adding @ block.inclusive, inclusive, np.flatnonzero(inclusive.sum(axis=1) > own.sum(axis=1))),
        ("call", block.inclusive, calls, np.flatnonzero(is_called & is_shared)),
    ]
    grid, candidates, exposed, smallest = Grid.of(windows), [], 0, [np.zeros((0, 2))]
    traffic_sums = grid.running(survey.traffic.direct)
    for part, counts, samples, chosen in kinds:
        for some in np.split(chosen, range(_ROWS_AT_ONCE, len(chosen), _ROWS_AT_ONCE)) if len(chosen) else ():
            by_group = samples[some].toarray()
            look = glance(grid.running(counts[some]), mix(by_group) @ traffic_sums, grid)
            exposed += int(np.sum(_SAFE_SCORE * look.error > look.least_change(scan)))
            if part == "own":
                smallest.append(np.column_stack([look.smallest, look.least_change(scan)]))
            for index in np.flatnonzero(look.stands_out(scan)):
                row = some[index]
                series = Series(counts[row].astype(float), survey.traffic.exposure(by_group[index]), windows)
                closely = examine(series, scan, look[index : index + 1])
                if part == "call":
                    candidates.append(closely.candidate(str(block.callers[row]), part, block.subroutines[row]))
                else:
                    candidates.append(closely.candidate(block.subroutines[firsts[row]], part))
    return Screened(candidates, sum(len(chosen) for *_, chosen in kinds), exposed, np.vstack(smallest))
