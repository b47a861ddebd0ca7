"""The settings by which the server fetches profiles from Go's `/debug/pprof`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from perfsift.config.values import Duration, Name, Settings, Url
from perfsift.core.units import MINUTE

ScrapedType = Literal["cpu", "alloc", "heap", "wait"]


class Scrape(Settings):
    targets: tuple[Url, ...] = Field(min_length=1)
    types: tuple[ScrapedType, ...] = Field(default=("cpu", "alloc", "heap"), min_length=1)
    every: Duration = Field(default=15, gt=0, le=10 * MINUTE)
    revision_path: Annotated[str, Field(pattern=r"^/[\w./~%-]*$")] | None = None
    labels: dict[Name, Name] = Field(default={}, max_length=16)
    token_env: Name | None = None
    user: Name | None = None

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.user and not self.token_env:
            raise ValueError("`user` has no password; set `token_env` to the variable that holds it")
        return self
