"""The settings of a release's check, and of the request counts that come from Prometheus."""

from typing import Self

from pydantic import Field, model_validator

from perfsift.config.metrics import Metric
from perfsift.config.values import Duration, Name, Relative, Settings, Share, Url
from perfsift.core.units import MINUTE

_WARM_UP, _WARM_UP_BINS = 30, 3


class Check(Settings):
    automatic: bool = True  # whether the server checks each new revision
    margin: Share = Field(default=0.01, gt=0)
    even_margin: Relative = Field(default=0.1, gt=0)
    warm_up: Duration | None = None

    def warm_up_at(self, bin: int) -> int:
        """The seconds that are always left out after a start. A service with bins of seconds is in more of a hurry."""
        return min(_WARM_UP, _WARM_UP_BINS * bin) if self.warm_up is None else self.warm_up


class RequestSource(Settings):
    """A query that gives requests a second, by the label `endpoint` and perhaps `revision`."""

    prometheus: Url
    query: Name
    step: Duration = Field(default=MINUTE, gt=0)
    token_env: Name | None = None
    user: Name | None = None
    headers: dict[str, str] = {}

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.user and not self.token_env:
            raise ValueError("`user` has no password; set `token_env` to the variable that holds it")
        return self

    @property
    def metric(self) -> Metric:
        return Metric.model_construct(name="requests", **dict(self))
