"""The settings of a service metric and its source."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from perfsift.config.values import Duration, LocalPath, Name, Relative, Settings, Url
from perfsift.core.measure import Measure
from perfsift.core.units import MINUTE

DEFAULT_RELATIVE_THRESHOLD = 0.02

_KEYS_OF_SOURCES = {
    "prometheus": {"query", "step", "token_env", "user", "headers"},
    "graphite": {"query", "token_env", "user", "headers"},
    "table": {"column", "series_by"},
}


def _name(text: str) -> str:
    if text == "gcpu" or not re.fullmatch(r"[\w.:-]{1,40}", text):
        raise ValueError(f"{text!r} cannot name a metric; use up to 40 letters, digits and _.:-, but not gcpu")
    return text


class Metric(Settings):
    name: Annotated[str, AfterValidator(_name)]
    unit: str = ""
    higher_is_better: bool = False
    threshold: float | None = Field(default=None, ge=0, allow_inf_nan=False)  # in the metric's unit
    relative_threshold: Relative | None = None

    prometheus: Url | None = None
    graphite: Url | None = None
    query: Name | None = None
    step: Duration | None = Field(default=None, gt=0)
    token_env: Name | None = None
    user: Name | None = None
    headers: dict[str, str] = {}

    table: LocalPath | None = None
    column: Name | None = None
    series_by: tuple[Name, ...] = ()

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        sources = [source for source in _KEYS_OF_SOURCES if getattr(self, source)]
        if len(sources) != 1:
            raise ValueError(
                f"metric {self.name!r} has {len(sources)} sources; set one of prometheus, graphite or table"
            )
        allowed = _KEYS_OF_SOURCES[sources[0]]
        if foreign := sorted(key for keys in _KEYS_OF_SOURCES.values() for key in keys - allowed if getattr(self, key)):
            raise ValueError(f"`{foreign[0]}` does not go with `{sources[0]}`; leave it out")
        if "query" in allowed and not self.query:
            raise ValueError(f"metric {self.name!r} does not say what to ask {sources[0]} for; add `query`")
        if self.user and not self.token_env:
            raise ValueError("`user` has no password; set `token_env` to the variable that holds it")
        return self

    @property
    def measure(self) -> Measure:
        return Measure("metric", self.name, self.unit, self.higher_is_better)

    def step_at(self, bin: int) -> int:
        """The seconds between two points that are asked for."""
        return self.step or min(bin, MINUTE)

    def least_change_at(self, level: float, of_scan: float | None) -> float:
        """The smallest worsening worth a report. `of_scan` is the relative threshold for metrics that set none."""
        relative = self.relative_threshold
        if relative is None and self.threshold is None:
            relative = DEFAULT_RELATIVE_THRESHOLD if of_scan is None else of_scan
        return max(self.threshold or 0, (relative or 0) * abs(level))


def _distinct(metrics: tuple[Metric, ...]) -> tuple[Metric, ...]:
    names = [metric.name for metric in metrics]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two metrics are named {repeated[0]!r}; give each a name of its own")
    return metrics


Metrics = Annotated[tuple[Metric, ...], AfterValidator(_distinct)]
