"""The settings of the agent, and of how it finds a service's processes."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from perfsift.config.values import (
    Address,
    Duration,
    ListeningAddress,
    LocalPath,
    Name,
    Settings,
    Size,
    Url,
)
from perfsift.core.units import MINUTE


def _selective(pattern: str) -> str:
    if not re.sub(r"\[.+?\]", "", pattern).strip("*?/ "):
        raise ValueError(f"{pattern!r} does not single out any process; put a name in it")
    return pattern


def _from_the_root(pattern: str) -> str:
    if not pattern.startswith(("/", "*")):
        raise ValueError(f"{pattern!r} can match no path; begin it with / or *")
    return pattern


def _label_value(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value  # YAML reads a bare `true` as no text


Pattern = Annotated[str, AfterValidator(_selective)]


class ProcessRule(Settings):
    """A process is a service's if it fits every pattern that is set."""

    command: Pattern | None = None
    executable: Pattern | None = None
    folder: Annotated[Pattern, AfterValidator(_from_the_root)] | None = None
    unit: Pattern | None = None
    cgroup: Annotated[Pattern, AfterValidator(_from_the_root)] | None = None
    namespace: Pattern | None = None
    labels: dict[Name, Annotated[str, BeforeValidator(_label_value)]] = {}  # of the pod
    container: Pattern | None = None

    def __hash__(self) -> int:
        return hash((self.command, self.executable, self.folder, self.unit, self.cgroup))  # `labels` has no hash

    @property
    def names_pods(self) -> bool:
        return bool(self.namespace or self.labels or self.container)

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.model_dump(exclude_defaults=True):
            raise ValueError("an empty rule names no process; set command, executable, folder, unit, cgroup or labels")
        return self


class RevisionSource(Settings):
    """Where a process's revision is written. The file is as the process sees it."""

    env: Name | None = None
    file: Name | None = None


class Agent(Settings):
    server: Url | None = None
    rate: int = Field(default=99, ge=1, le=1000, strict=True)
    sampler: Literal["auto", "libbpf", "bcc", "py-spy"] = "auto"
    types: tuple[Literal["cpu", "wait", "memory"], ...] = Field(default=("cpu",), min_length=1)
    kernel_frames: bool = False
    interval: Duration = Field(default=MINUTE, gt=0)
    spool: LocalPath = Field(default=Path("spool"), validate_default=True)
    spool_size: Size = 256_000_000
    metrics: ListeningAddress = Address("127.0.0.1", 7421)
    service_account: LocalPath = Path("/var/run/secrets/kubernetes.io/serviceaccount")
