"""The record of a regression. `state/documents.py` maps it to its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from perfsift.core.causes import GrownLine, Release
from perfsift.core.findings import Finding
from perfsift.core.measure import CPU, Measure
from perfsift.regressions.life import Life, Status

_CLEARLY = 2.0  # standard errors: just beyond the confidence interval of a report


@dataclass(frozen=True, kw_only=True)
class Regression(Finding):
    """A candidate that passed every stage: a `Finding` with an id that never changes, a measure and a life."""

    id: str
    service: str
    scan: str
    life: Life
    measure: Measure = CPU
    is_gradual: bool = False  # it took longer to rise than the scan can place a step
    no_cause: str = ""  # why there are no causes
    notes: tuple[str, ...] = ()  # sentences on how it came about, and on its other sides
    deploy: Release | None = None
    library: str = ""  # that most of the added time went into
    lines: tuple[GrownLine, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # of its series, such as a benchmark's branch and machine
    metrics: tuple["Regression", ...] = ()  # of the service metrics that it explains, which get no report of their own

    @property
    def status(self) -> Status:
        return self.life.status

    @property
    def is_open(self) -> bool:
        return self.status is Status.OPEN

    @property
    def release(self) -> str:
        """The revision whose check found it, if one did."""
        return self.labels.get("release", "") if self.measure.has_stacks else ""

    @property
    def is_canary(self) -> bool:
        """Whether only part of the fleet has it so far. Its figures are then those of a full roll-out."""
        return bool(self.release) and "canary" in self.labels

    @property
    def at_peak(self) -> Self:
        """The regression with the figures of its whole rise."""
        return self.with_left(1)

    def with_left(self, left: float) -> Self:
        """Returns the regression with the figures of this part of its whole rise.

        The part is no smaller than can be told from zero. Whether nothing is left is for a recovery to show.
        """
        if whole := abs(self.size) / self.life.left:
            left = max(left, min(_CLEARLY * self.error / whole, 1))
        if left == self.life.left:
            return self
        after, cost = (
            self.before + self.size / self.life.left * left,
            self.cost and self.cost.times(left / self.life.left),
        )
        return replace(self, after=after, cost=cost, life=replace(self.life, left=left))

    @property
    def relative(self) -> float | None:
        return self.size / abs(self.before) if self.before else None

    @property
    def moved_share(self) -> float:
        """The share of the CPU that only moved to the subroutine. The report has it on both sides."""
        shifts = (verdict.evidence for verdict in self.verdicts if "net" in verdict.evidence)
        return sum(float(evidence["gain"]) - float(evidence["net"]) for evidence in shifts)

    @property
    def bin_width(self) -> int:
        """The width of its series' bins; 0 without a series, and for a benchmark's runs."""
        return int(np.diff(self.trace.times).min()) if len(self.trace.times) > 1 and self.measure.is_binned else 0
