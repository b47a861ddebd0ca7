"""Where a scan's tasks run. The functions and their answers are the same everywhere."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, Protocol, Self, TypeVar

from perfsift.config import Config

T = TypeVar("T")

# Ray takes seconds to start, and one core screens this many points in about as long.
_POINTS_WORTH_RAY = 200_000_000


class Executor(Protocol):
    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> list[T]:
        """`task(*common, item)` for each item, in order."""


class InProcess:
    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> list[T]:
        return [task(*common, item) for item in items]


class Executors:
    """Chooses an executor for each scan. Ray starts when it is first needed, and stops with this context."""

    def __init__(self, config: Config) -> None:
        self._setting = config.executor
        self._ray: Executor | None = None
        self._cleanup = ExitStack()

    def choose(self, points: int) -> Executor:
        if self._setting == "local" or (self._setting == "auto" and points < _POINTS_WORTH_RAY):
            return InProcess()
        if self._ray is None:
            from perfsift.pipeline.local_ray import local_ray

            self._ray = self._cleanup.enter_context(local_ray())
        return self._ray

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
