"""The settings by which the server fetches profiles from Go's `/debug/pprof`."""

from typing import Annotated, Literal

from pydantic import Field

from perfsift.config.credentials import Credentials
from perfsift.config.values import Duration, Name, Url
from perfsift.core.units import MINUTE

ScrapedType = Literal["cpu", "alloc", "heap", "wait"]


class Scrape(Credentials):
    targets: tuple[Url, ...] = Field(min_length=1)
    types: tuple[ScrapedType, ...] = Field(default=("cpu", "alloc", "heap"), min_length=1)
    every: Duration = Field(default=15, gt=0, le=10 * MINUTE)
    revision_path: Annotated[str, Field(pattern=r"^/[\w./~%-]*$")] | None = None
    labels: dict[Name, Name] = Field(default={}, max_length=16)
