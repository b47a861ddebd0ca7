"""What a report says, whatever its format."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from perfsift.core.causes import Cause
from perfsift.core.findings import NINETY_FIVE, Candidate, Growth
from perfsift.core.frames import split_frame
from perfsift.core.runs import ScanRun
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triages

_MOST_PATHS = 3


@dataclass(frozen=True)
class Report:
    regressions: Sequence[Regression]  # the largest first
    runs: Sequence[ScanRun]  # the latest of each scan
    unscanned: Sequence[str] = ()  # the scans that have never run, as service/scan
    cores: Mapping[str, float] = field(default_factory=dict)  # by service, where its size is known
    without_repository: Sequence[str] = ()
    triages: Triages = field(default_factory=Triages)
    commit_urls: Mapping[str, str] = field(default_factory=dict)  # by service, each with `{commit}`
    awaited: Mapping[str, str] = field(default_factory=dict)  # by service/scan, why it has no answer for today

    @property
    def is_complete(self) -> bool:
        """Whether "no regressions" would be true, and not just unknown."""
        is_lacking = any(run.problem or run.is_partial or run.is_coarse for run in self.runs)
        return bool(self.runs) and not (is_lacking or self.unscanned or self.awaited)

    def added_cores(self, regression: Regression) -> float | None:
        cores = self.cores.get(regression.service)
        if cores is None and regression.cost and regression.measure.type == "cpu":
            return regression.cost.per_second
        return None if cores is None or not regression.measure.is_share else cores * regression.added

    def link(self, regression: Regression, cause: Cause) -> str:
        return commit_link(self.commit_urls.get(regression.service, ""), cause)


def commit_link(pattern: str, cause: Cause) -> str:
    return pattern.replace("{commit}", cause.id) if cause.kind == "commit" and cause.id.isalnum() else ""


def by_cost(regressions: Iterable[Regression], cores: Mapping[str, float]) -> list[Regression]:
    """Return them costliest first: relative worsening times the service's cores. Benchmarks come last."""
    usual = median(cores.values()) if cores else 1

    def cost(regression: Regression) -> float:
        worse = (
            regression.added
            if regression.measure.is_share
            else 1
            if regression.relative is None
            else abs(regression.relative)
        )
        return worse * cores.get(regression.service, usual)

    return sorted(
        regressions, key=lambda regression: (regression.measure.kind == "benchmark", -cost(regression), regression.id)
    )


def interval(regression: Regression) -> tuple[float, float]:
    """Return the 95% confidence interval of its size (normal approximation), cut off at zero."""
    margin = NINETY_FIVE * regression.error
    low, high = regression.size - margin, regression.size + margin
    return (max(low, 0), high) if regression.size >= 0 else (low, min(high, 0))


def grown_paths(regression: Regression) -> list[Growth]:
    """Return the call paths down to the subroutine, or to its call, that grew most."""
    paths: dict[tuple[str, ...], tuple[float, float]] = {}
    for growth in regression.growth:
        if regression.subroutine in growth.stack:
            path = growth.stack[: growth.stack.index(regression.subroutine) + 1] + tuple(
                filter(None, [regression.callee])
            )
            before, after = paths.get(path, (0, 0))
            paths[path] = before + growth.before, after + growth.after
    # Each path gets its part of the regression's size, which is net of moved cost and of changes in traffic.
    whole = sum(max(after - before, 0) for before, after in paths.values())
    grown = [
        Growth(path, before, before + (after - before) / whole * regression.size)
        for path, (before, after) in paths.items()
        if after > before
    ]
    return sorted(grown, key=lambda growth: growth.before - growth.after)[:_MOST_PATHS]


def what_grew(regression: Regression | Candidate) -> str:
    return part_named(regression.part, regression.callee)


def part_named(part: str, callee: str | None) -> str:
    if callee:
        return f"its calls to {split_frame(callee)[0]}"
    return "its own code" if part == "own" else "it and what it calls"


def outline(values: Sequence[float], width: int) -> list[float]:
    """Return at most `width` block medians, scaled to 0..1 for a sparkline, or none if the series is flat."""
    known = [value for value in values if math.isfinite(value)]
    size, width = len(known), min(len(known), width)
    parts = [known[size * column // width : size * (column + 1) // width] for column in range(width)]
    middles = [median(part) if len(part) > 2 else sum(part) / len(part) for part in parts]  # a spike hides no step
    low, high = min(middles, default=0), max(middles, default=0)
    return [(middle - low) / (high - low) for middle in middles] if high > low else []
