"""The settings of one scan."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from perfsift.config.values import Duration, Name, Relative, Settings, Share, whole_seconds

DEFAULT_THRESHOLD, DEFAULT_ONLINE_THRESHOLD = 0.0005, 0.005
MIN_HISTORY_BINS = 12  # fewer say too little about a series' noise
MAX_WINDOW_BINS = 100_000

# In bins, so that they suit any width. At ten minutes these are FBDetect's windows for small regressions (Table 1).
_DEFAULT_WINDOWS = {
    "short-term": {"every": 12, "history": 1440, "analysis": 24, "extended": 36},
    "long-term": {"every": 144, "history": 864, "analysis": 576, "extended": 72},
    "online": {"every": 1, "history": 160, "analysis": 12, "extended": 2},
}

Method = Literal["call-tree", "fbdetect"]
OptionalStage = Literal["traffic", "seasonality", "went-away", "attribution", "cost-shift", "som", "pairwise"]


class MergeRule(Settings):
    """Two regressions that began together are one if they are at least this alike in every way that is set."""

    correlation: float | None = Field(default=None, ge=0, le=1, strict=True)
    name: float | None = Field(default=None, ge=0, le=1, strict=True)
    stacks: float | None = Field(default=None, ge=0, le=1, strict=True)
    cause: float | None = Field(default=None, ge=0, le=1, strict=True)

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("an empty rule would merge everything; set correlation, name, stacks or cause")
        return self


class Scan(Settings):
    """One way of looking at a service. Its windows lie end to end, and the last ends at the time of the scan."""

    name: Name
    kind: Literal["short-term", "long-term", "online"] = "short-term"
    threshold: Share | None = None
    relative_threshold: Relative | None = None
    every: Duration = Field(gt=0)
    history: Duration = Field(gt=0)
    analysis: Duration = Field(gt=0)
    extended: Duration
    method: Method = "call-tree"
    skip: tuple[OptionalStage, ...] = ()
    false_discovery_rate: Share = Field(default=0.01, gt=0)
    merge: tuple[MergeRule, ...] | None = None

    def uses(self, stage: OptionalStage) -> bool:
        return stage not in self.skip

    @property
    def span(self) -> int:
        return self.history + self.analysis + self.extended

    @property
    def least_change(self) -> float:
        """The smallest rise worth a report, as a share of the service's CPU."""
        if self.threshold is None:
            default = DEFAULT_ONLINE_THRESHOLD if self.kind == "online" else DEFAULT_THRESHOLD
            return default if self.relative_threshold is None else 0.0
        return self.threshold

    def least_change_at(self, level: float) -> float:
        return max(self.least_change, (self.relative_threshold or 0) * level)


def with_default_windows(scan: dict[str, Any], width: int) -> dict[str, Any]:
    bins = _DEFAULT_WINDOWS.get(str(scan.get("kind")), _DEFAULT_WINDOWS["short-term"])
    defaults = {key: count * width for key, count in bins.items()}
    try:
        defaults["every"] = min(defaults["every"], whole_seconds(scan["analysis"]) // 2) or 1
    except (KeyError, ValueError):
        defaults["every"] = bins["every"] * width
    return {key: f"{seconds}s" for key, seconds in defaults.items()} | scan
