"""Reads the stacks of some spans or senders piece by piece, where they are too many to merge in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from perfsift.core import progress
from perfsift.core.budget import Budget
from perfsift.core.counted import CountedStacks
from perfsift.core.model import Floats, Ints, Mask, Stack
from perfsift.store.catalog import Catalog, Part
from perfsift.store.layout import ServiceFiles
from perfsift.store.selecting import Sender, block_edges, counts_between, part_counts, parts_of
from perfsift.store.slices import as_csr, counted
from perfsift.store.span_stacks import fit_together
from perfsift.store.stack_files import StackFile, usual_depth
from perfsift.store.weights import Period, effective_weights, finest_weights


@dataclass(frozen=True, eq=False)
class Selection:
    """Everyone's samples or some senders', in a column for the time between each two edges."""

    files: ServiceFiles
    parts: Sequence[Part]
    edges: Ints
    keys: frozenset[int] | None = None
    for_tests: bool = False  # mixed rates are weighed to have the noise of counts, and not as samples of the highest
    is_open: Mapping[int, Mask] | None = None  # by key, the columns in which a sender counts

    @classmethod
    def of_span(cls, files: ServiceFiles, start: int, end: int, with_pruned: bool = False) -> Self:
        """Pruned samples may be shown, but not judged."""
        parts = Catalog.of(files, start, end).parts(start, end) if start < end else []
        return cls(files, [part for part in parts if with_pruned or not part.is_pruned], np.array([start, end]))

    @classmethod
    def of_senders(
        cls, files: ServiceFiles, chosen: Sequence[Sender], blocks: int = 1, for_tests: bool = False
    ) -> Self:
        keys = frozenset(sender.key for sender in chosen)
        return cls(files, parts_of(chosen), block_edges(chosen, blocks), keys, for_tests)

    @property
    def columns(self) -> int:
        return len(self.edges) - 1

    @property
    def period(self) -> Period:
        """The shortest of its parts, which its counts are samples of unless they are `for_tests`."""
        return min((part.period_ns for part in self.parts if part.period_ns), default=None)

    def whole(self) -> tuple[list[Stack], Floats, Period]:
        """Return all its stacks at once, their counts, and the period that those are samples of."""
        return counts_between(self.files, self.parts, self.edges, self.keys, self.is_open)

    def counts(self, part: Part) -> sparse.csr_array:
        """Return the counts of each of a part's stacks, not yet weighed."""
        if part not in self.parts:
            return sparse.csr_array((StackFile.of(self.files, part.name).size.stacks, self.columns))
        return as_csr(part_counts(self.files, part, self.edges, self.keys, self.is_open), self.columns)

    def weights(self) -> Mapping[Period, Floats | float]:
        """Return the weight of a sample of each period, or nothing if there is only one."""
        samples = {part.period_ns: np.zeros(self.columns) for part in self.parts}
        if len(samples) < 2:
            return {}
        for part in self.parts:
            samples[part.period_ns] += self.counts(part).sum(axis=0)
        return effective_weights(samples) if self.for_tests else finest_weights(samples)[0]


class Selections:
    """Several selections of one service, with their columns side by side."""

    def __init__(self, *selections: Selection) -> None:
        self._selections, self._files = selections, selections[0].files
        self._parts = tuple(sorted({part for selection in selections for part in selection.parts}))

    def fit(self, budget: Budget) -> bool:
        """Return whether the stacks of their parts may all be held at once. Each then has a count in every column."""
        if not self._parts:
            return True
        most_stacks = budget.counts // sum(selection.columns for selection in self._selections)
        return fit_together(self._files, self._parts, min(budget.depth, int(most_stacks * self.usual_depth())), 2**63)

    def usual_depth(self) -> float:
        return usual_depth(self._files, self._parts)

    def names(self) -> dict[int, str]:
        """Return the frames of their parts, by id."""
        names: dict[int, str] = {}
        for part in self._parts:
            names |= StackFile.of(self._files, part.name).names()
        return names

    def by_part(self) -> Iterator[Iterator[CountedStacks]]:
        weights = [selection.weights() for selection in self._selections]
        for done, part in enumerate(self._parts):
            progress.report(done, len(self._parts))
            columns = [selection.counts(part) for selection in self._selections]
            for counts, weight in zip(columns, weights, strict=True):
                counts.data *= np.broadcast_to(weight.get(part.period_ns, 1), counts.shape[1])[counts.indices]
            yield counted(StackFile.of(self._files, part.name), sparse.hstack(columns, "csr"))

    def pieces(self) -> Iterator[CountedStacks]:
        return (piece for pieces in self.by_part() for piece in pieces)
