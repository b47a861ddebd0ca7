"""What the inbox shows of a service that no scan can judge yet."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Endpoint:
    name: str
    share: float
    per_request: float | None  # seconds of CPU


@dataclass(frozen=True, kw_only=True)
class Arrival:
    """A service's last hour of samples."""

    service: str
    last: int
    samples: int
    hosts: int
    revision: str | None  # the latest
    has_repository: bool
    is_counted: bool
    functions: Sequence[tuple[str, float]]  # with their shares
    endpoints: Sequence[Endpoint]
