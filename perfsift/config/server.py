"""The settings of `perfsift serve`."""

from typing import Self

from pydantic import Field, model_validator

from perfsift.config.values import Duration, LocalPath, Name, Settings, Size
from perfsift.core.units import HOUR, MINUTE


class Server(Settings):
    hosts: tuple[Name, ...] = ()  # names besides localhost by which a server without tokens may be reached
    certificate: LocalPath | None = None
    private_key: LocalPath | None = None  # unless it is in the certificate's file
    schedule: bool = True
    parallel_scans: int = Field(default=2, ge=1, strict=True)
    scan_timeout: Duration = Field(default=HOUR, gt=0)
    query_timeout: Duration = Field(default=5 * MINUTE, gt=0)  # for a page or an API call about a large service
    requests_per_second: int = Field(default=1000, ge=1, strict=True)  # from one address
    inbox_size: Size = 1_000_000_000

    @model_validator(mode="after")
    def _check_key(self) -> Self:
        if self.private_key and not self.certificate:
            raise ValueError("a private key is of no use alone; set `certificate` too")
        return self
