"""Reads one service's samples and changes for charts."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

from perfsift.config import Config, Service
from perfsift.core.budget import Budget
from perfsift.core.errors import PerfsiftError
from perfsift.core.measure import ProfileType
from perfsift.core.model import Change, Deploy, Stack
from perfsift.queries.outlining import outlined
from perfsift.report.charts import Chart, Marker, rate_chart, share_chart
from perfsift.report.pages.cases import Period
from perfsift.report.words import short_revision
from perfsift.scan.services import recorded_changes
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.reading import Span
from perfsift.store.selections import Selection

MOST_POINTS = 2500  # longer series are drawn in wider bins

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChartSource:
    state: State
    name: str
    service: Service

    @classmethod
    def of(cls, config: Config, name: str) -> Self:
        return cls(State.of(config), name, config.service(name))

    @property
    def store(self) -> Store:
        return self.state.store

    @cached_property
    def extent(self) -> Period | None:
        return self.extent_of("cpu")

    def extent_of(self, type: ProfileType) -> Period | None:
        """Return from the start of the type's first bin to the end of its last."""
        extent, width = self.store.extent(self.name, type), self.service.bin
        return extent and (extent[0] // width * width, (extent[1] // width + 1) * width)

    @cached_property
    def changes(self) -> tuple[list[Deploy], list[Change]]:
        try:
            deploys, config_changes = recorded_changes(self.state, self.name, self.service)
        except PerfsiftError as error:  # scans fail on it too, and the health page says so
            log.warning("%s", error)
            deploys, config_changes = [], []
        deploys = deploys or self.store.deploys(self.name, self.service.bin)
        return sorted(deploys, key=lambda deploy: deploy.time), config_changes

    @cached_property
    def markers(self) -> list[Marker]:
        deploys, config_changes = self.changes
        markers = [Marker(deploy.time, "deploy", f"Deploy of {short_revision(deploy.revision)}") for deploy in deploys]
        return markers + [Marker(change.time, "config", f"{change.id}: {change.title}") for change in config_changes]

    def outlined(
        self, periods: Sequence[Period], focus: str = "", share: float = 1, type: ProfileType = "cpu"
    ) -> list[dict[Stack, int]]:
        """Return the stacks of each period, in as much detail as the service's memory allows."""
        files, budget = self.store.files(self.name, type), Budget(self.service.memory)
        select = partial(Selection.of_span, files, with_pruned=True)
        return self.store.despite_damage(
            self.name, lambda: outlined([select(*period) for period in periods], budget, focus, share)
        )

    def chart(self, period: Period, subroutine: str = "", title: str = "Share of the CPU") -> Chart | None:
        """Return a chart of a subroutine's share or else of the sample rate; None where there are no samples."""
        if not self.extent or (start := max(period[0], self.extent[0])) >= (end := min(period[1], self.extent[1])):
            return None
        width = self.service.bin * -(-(end - start) // (self.service.bin * MOST_POINTS))

        def read() -> Chart | None:
            span = Span.of(
                self.store.files(self.name), start // width * width, end + width - 1, width, with_pruned=True
            )
            if not len(span.bins):
                return None
            if not subroutine:
                return rate_chart(span.bins)
            rows = span.series_of(subroutine)
            inclusive, own = (counts.sum(axis=0, dtype=float) for counts in (rows.inclusive, rows.own))
            return replace(share_chart(span.bins, inclusive, own), title=title)

        return self.store.despite_damage(self.name, read)
