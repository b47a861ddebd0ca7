"""The settings of `perfsift serve`."""

from pydantic import Field

from perfsift.config.values import Name, Settings


class Server(Settings):
    hosts: tuple[Name, ...] = ()  # names besides localhost by which a server without tokens may be reached
    schedule: bool = True
    requests_per_second: int = Field(default=1000, ge=1, strict=True)  # from one address
