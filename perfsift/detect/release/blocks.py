"""A release and its control as one table of stacks by blocks of time, with the requests that each block served."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from perfsift.core.frames import IMPORT
from perfsift.core.model import Floats, Ints, Mask, Stack
from perfsift.core.requests import endpoint_of
from perfsift.detect.calltree.call_tree import CallTree
from perfsift.detect.calltree.traffic import indicator
from perfsift.detect.diff.two_sides import History, Side, TwoSides
from perfsift.stats.arrays import ratio

InRepository = Callable[[Sequence[str]], Mask]

CONTROL, RELEASE, CONTROL_START = range(3)

_SIDE_BY_SIDE = 0.8  # of the release's blocks: with the control running in so many, only those times are compared
_ABSENT = 0.02  # of a block's samples: a revision with less has left
_LEAST_MATCHED = 0.2  # of the samples must be under counted endpoints, or only the sum of the requests is of use
_SAME_MIX = 0.05  # the share of requests that may have gone to other endpoints, for that sum to stand for the work
_MOST_IMPORTING = 0.5  # of the samples: with more, the service itself runs under an import


@dataclass(frozen=True, eq=False)
class Observed:
    """One revision in blocks of time. Every array has a value for each block, and every block has samples."""

    began: int  # when the revision started, which may be before the first block
    starts: Ints
    counts: Mapping[Stack, Floats]
    requests: Mapping[str, Floats] = field(default_factory=dict)  # by endpoint; empty where they are not counted
    worth: float | None = None  # the seconds, or bytes, that one count stands for
    host_counts: Mapping[str, Floats] = field(default_factory=dict)
    host_requests: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The columns are the control's blocks, the release's, and perhaps those of the control's own first minutes."""

    observed: Sequence[Observed]
    width: int
    tree: CallTree
    counts: Floats  # the tree's stacks by blocks

    @classmethod
    def of(cls, observed: Sequence[Observed], width: int, in_repository: InRepository) -> Self:
        """Join the revisions, given in the order of the columns. The time spent importing modules is left out."""
        ends = np.cumsum([len(revision.starts) for revision in observed]).tolist()
        rows: dict[Stack, Floats] = {}
        for revision, end in zip(observed, ends, strict=True):
            for stack, counts in _without_imports(revision.counts).items():
                rows.setdefault(stack, np.zeros(ends[-1]))[end - len(counts) : end] = counts
        columns = np.arange(ends[-1])
        is_release = (ends[CONTROL] <= columns) & (columns < ends[RELEASE])
        before, after = (
            Side({stack: max(round(total), 1) for stack, row in rows.items() if (total := row @ side)})
            for side in (~is_release, is_release)
        )
        # Every block gets a trace of some stack, as one without samples would lose its column.
        next(iter(rows.values()))[:] += 1e-9
        sides = TwoSides.of(before, after, History(rows, 1, 0), in_repository)
        assert sides.history is not None
        return cls(observed, width, sides.tree, sides.history)

    @cached_property
    def side(self) -> Ints:
        return np.repeat(np.arange(len(self.observed)), [len(revision.starts) for revision in self.observed])

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([revision.starts for revision in self.observed])

    @cached_property
    def ages(self) -> Ints:
        """The seconds from its revision's start to each block's."""
        ages: Ints = self.starts - np.array([revision.began for revision in self.observed])[self.side]
        return ages

    @cached_property
    def totals(self) -> Floats:
        totals: Floats = self.counts.sum(axis=0)
        return totals

    @cached_property
    def worth(self) -> Floats:
        """What a count stands for in each block, or 1 throughout if that is not known of every revision."""
        worth = [revision.worth for revision in self.observed]
        return np.array(worth)[self.side] if all(worth) else np.ones(len(self.side))

    @cached_property
    def beside(self) -> Ints:
        """For each block, the control's block of the same time, or -1."""
        control = np.flatnonzero(self.side == CONTROL)
        at = np.minimum(np.searchsorted(self.starts[control], self.starts), len(control) - 1)
        return np.where((self.starts[at] == self.starts) & (self.totals[at] >= _ABSENT * self.totals), at, -1)

    @cached_property
    def is_side_by_side(self) -> bool:
        is_paired = self.beside[self.side == RELEASE] >= 0
        return bool(is_paired.mean() >= _SIDE_BY_SIDE and is_paired[-1])

    @cached_property
    def endpoints(self) -> list[str]:
        """The frames of the sampled endpoints, after "" for the stacks that have none."""
        return sorted({"", *self._endpoint_of})

    @cached_property
    def endpoint(self) -> Ints:
        """Each stack's index into `endpoints`."""
        numbers = {frame: number for number, frame in enumerate(self.endpoints)}
        return np.array([numbers[frame] for frame in self._endpoint_of])

    @cached_property
    def requests(self) -> Floats:
        """Endpoints by blocks. Where the samples name no counted endpoint, all requests are the first row's."""
        rows = np.array([self.joined(lambda revision: revision.requests, frame) for frame in self.endpoints])
        sampled = (indicator(self.endpoint, len(rows)) @ self.counts).sum(axis=1)
        if sampled[rows.any(axis=1)].sum() < _LEAST_MATCHED * sampled.sum():
            rows[:] = 0
            rows[0] = self.all_requests * self._has_same_mix()
        return rows

    @cached_property
    def all_requests(self) -> Floats:
        return np.concatenate(
            [sum(revision.requests.values(), np.zeros(len(revision.starts))) for revision in self.observed]
        )

    def joined(self, arrays: Callable[[Observed], Mapping[str, Floats]], key: str) -> Floats:
        """Return the revisions' arrays of one endpoint or host as one, with zeros for a revision that lacks it."""
        return np.concatenate([arrays(revision).get(key, np.zeros(len(revision.starts))) for revision in self.observed])

    @cached_property
    def _endpoint_of(self) -> list[str]:
        return [endpoint_of(stack) for stack in self.tree.stacks]

    def _has_same_mix(self) -> bool:
        control, release = (self.observed[side].requests for side in (CONTROL, RELEASE))
        sums = np.array([[np.sum(side.get(frame, 0)) for frame in {*control, *release}] for side in (control, release)])
        mixes = ratio(sums, sums.sum(axis=1, keepdims=True))
        return bool(np.abs(mixes[1] - mixes[0]).sum() / 2 <= _SAME_MIX)


def _without_imports(counts: Mapping[Stack, Floats]) -> Mapping[Stack, Floats]:
    """A roll-out starts processes for many minutes, and their imports would pass for a lasting cost."""
    kept = {stack: row for stack, row in counts.items() if IMPORT not in stack}
    later = [sum(row[len(row) // 2 :].sum() for row in rows.values()) for rows in (kept, counts)]
    return kept if later[0] > (1 - _MOST_IMPORTING) * later[1] else counts
