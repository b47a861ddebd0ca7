"""Where a scan's tasks run. The functions and their answers are the same everywhere."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Protocol, Self, TypeVar

from perfsift.config import Config
from perfsift.core.optional import absence, is_installed
from perfsift.scan.ahead import ahead

T = TypeVar("T")

# Ray takes seconds to start, and one core screens this many points in about as long.
_POINTS_WORTH_RAY = 200_000_000
# NumPy and Arrow release Python's lock, but the code between them does not, so threads keep only a few cores busy.
_MOST_THREADS = 4
_TASKS_FOR_A_THREAD = 2


class Executor(Protocol):
    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> Iterator[T]:
        """Yield `task(*common, item)` for each item, in order.

        Tasks run ahead only far enough to keep the cores busy, so the results that wait do not grow with the items.
        """


class InProcess:
    """Runs tasks on a few threads of this process."""

    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> Iterator[T]:
        items = list(items)
        if (threads := min(len(items), cores(), _MOST_THREADS)) < 2:
            yield from (task(*common, item) for item in items)
            return
        pool = ThreadPoolExecutor(threads)
        try:
            started = (pool.submit(task, *common, item) for item in items)
            yield from (future.result() for future in ahead(started, _TASKS_FOR_A_THREAD * threads))
        finally:
            pool.shutdown(cancel_futures=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Executors:
    """Chooses an executor for each scan. Ray is started or joined when first needed, and left with this context."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._ray: Executor | None = None
        self._cleanup = ExitStack()

    def choose(self, points: int) -> Executor:
        """Return the executor that the settings name or, with `auto`, the faster for a scan of so many points."""
        setting, address = self._config.executor, self._config.ray.address
        is_worth_ray = address or (points >= _POINTS_WORTH_RAY and cores() > _MOST_THREADS and is_installed("ray"))
        if setting == "local" or (setting == "auto" and not is_worth_ray):
            return InProcess()
        if self._ray is None:
            if not is_installed("ray"):
                raise absence("scanning on Ray", "ray", "Or set `executor: local` to scan in one process.")
            from perfsift.scan.local_ray import local_ray
            from perfsift.scan.ray_cluster import ray_cluster

            self._ray = self._cleanup.enter_context(ray_cluster(address) if address else local_ray())
        return self._ray

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
