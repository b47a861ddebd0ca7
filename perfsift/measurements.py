"""The records of benchmark results, as every reader yields them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, overload

from perfsift.model import Floats, Ints


@dataclass(frozen=True)
class Run:
    """What is known of one row of results."""

    label: str = ""  # the run's number or name, or its file
    time: int | None = None
    revision: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SomeRuns(Sequence[Run]):
    """The `rows` of other runs. Few of a table's runs are ever looked at, so none is made before it is asked for."""

    runs: Sequence[Run]
    rows: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Run]: ...
    def __getitem__(self, index: int | slice) -> Run | Sequence[Run]:
        return SomeRuns(self.runs, self.rows[index]) if isinstance(index, slice) else self.runs[int(self.rows[index])]


@dataclass(frozen=True, eq=False)
class Measurements:
    """One metric, run by run, oldest first. A run without a value is NaN."""

    source: str
    metric: str
    values: Floats
    runs: Sequence[Run]
    unit: str = ""
    higher_is_better: bool = False
    replicates: Sequence[Floats] | None = None  # for each run, the trials that its value sums up

    def take(self, rows: Ints) -> Self:
        """These runs, in this order."""
        replicates = None if self.replicates is None else [self.replicates[row] for row in rows]
        return replace(self, values=self.values[rows], runs=SomeRuns(self.runs, rows), replicates=replicates)
