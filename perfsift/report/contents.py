"""What a report says, whatever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from perfsift.findings import Candidate, Growth, Regression, ScanRun
from perfsift.frames import split_frame

_MOST_PATHS = 3
_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class Report:
    regressions: Sequence[Regression]  # the largest first
    runs: Sequence[ScanRun]  # the latest of each scan
    unscanned: Sequence[str] = ()  # the scans that have never run, as service/scan
    cores: Mapping[str, float] = field(default_factory=dict)  # by service, where its size is known
    without_repository: Sequence[str] = ()

    @property
    def is_complete(self) -> bool:
        """Whether "no regressions" would be true, and not just unknown."""
        return bool(self.runs) and not self.unscanned and not any(run.problem for run in self.runs)

    def added_cores(self, regression: Regression) -> float | None:
        cores = self.cores.get(regression.service)
        return None if cores is None else cores * regression.size


def interval(regression: Regression) -> tuple[float, float]:
    """The 95% confidence interval of its size."""
    margin = _NINETY_FIVE * regression.error
    return max(regression.size - margin, 0), regression.size + margin


def grown_paths(regression: Regression) -> list[Growth]:
    """The call paths down to the subroutine, or to the call, that grew most."""
    paths: dict[tuple[str, ...], tuple[float, float]] = {}
    for one in regression.growth:
        if regression.subroutine in one.stack:
            path = one.stack[: one.stack.index(regression.subroutine) + 1] + tuple(filter(None, [regression.callee]))
            before, after = paths.get(path, (0, 0))
            paths[path] = before + one.before, after + one.after
    # Each path gets its part of the regression's size, which is net of moved cost and of changes in traffic.
    whole = sum(max(after - before, 0) for before, after in paths.values())
    grown = [
        Growth(path, before, before + (after - before) / whole * regression.size)
        for path, (before, after) in paths.items()
        if after > before
    ]
    return sorted(grown, key=lambda one: one.before - one.after)[:_MOST_PATHS]


def what_grew(regression: Regression | Candidate) -> str:
    if regression.callee:
        return f"its calls to {split_frame(regression.callee)[0]}"
    return "its own code" if regression.part == "own" else "it and what it calls"
