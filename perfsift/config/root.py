"""The top level of `pipeline.yaml`."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from perfsift.config.agent import Agent
from perfsift.config.database import DatabaseUrl
from perfsift.config.notify import Notify
from perfsift.config.server import Server
from perfsift.config.services import Service
from perfsift.config.storage import LEASE_SECONDS, S3, Ray, Retention, StoreLocation
from perfsift.config.values import (
    Duration,
    Name,
    Settings,
)


class Config(Settings):
    store: StoreLocation = Field(default=Path("store"), validate_default=True)
    s3: S3 = S3()
    state: DatabaseUrl | None = Field(default=None, repr=False)  # without it, SQLite
    lease: Duration = Field(default=LEASE_SECONDS, ge=2, le=3600)  # how long the holder of a lock may be silent
    retention: Retention = Retention()
    executor: Literal["auto", "ray", "local"] = "auto"
    ray: Ray = Ray()
    agent: Agent = Agent()
    server: Server = Server()
    notify: Notify = Notify()
    services: dict[Name, Service] = {}

    @model_validator(mode="before")
    @classmethod
    def _fill_in_sections(cls, given: Any) -> Any:
        """A section may be left empty, and a default would not know the folder that its paths are relative to."""
        if not isinstance(given, dict):
            return given
        sections = [name for name, field in cls.model_fields.items() if isinstance(field.default, Settings | dict)]
        return given | {name: {} for name in sections if given.get(name) is None}

    def service(self, name: str) -> Service:
        """A service's settings; one that is not listed has the defaults."""
        return self.services.get(name) or Service()
