"""Runs a scan's tasks on Ray, whether that was started here or joined."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, TypeVar

from perfsift.core.errors import MachineError, PerfsiftError
from perfsift.scan.ahead import ahead

T = TypeVar("T")

# Ray reads some of these as it loads.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too: take loopback, without probing for a route outside
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_RETRIES = 5  # of a task whose worker or node dies; tasks only read, so one may run twice
_TASKS_FOR_A_CPU, _LEAST_AHEAD = 4, 64  # tasks that wait for a CPU also make an autoscaling cluster grow
_INSTALL_ALIKE = "Install the same perfsift on every node."


class OnRay:
    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> Iterator[T]:
        import ray

        try:
            remote, shared = ray.remote(max_retries=_RETRIES)(_call), [ray.put(value) for value in common]
            most = max(_LEAST_AHEAD, _TASKS_FOR_A_CPU * int(ray.cluster_resources().get("CPU", 0)))
            started = (remote.remote(_version(), task, *shared, item) for item in items)
            for result in ahead(started, most):  # they wait in Ray's object store, and not in this process
                yield ray.get(result)
        except ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, PerfsiftError):
                raise error.cause from None
            if "ModuleNotFoundError" in str(error):
                raise MachineError("a worker of Ray cannot load perfsift or its libraries", _INSTALL_ALIKE) from error
            raise
        except ray.exceptions.RayError as error:
            remedy = "Check the nodes' memory and Ray's logs, or set `executor: local` to scan in one process."
            raise MachineError(f"Ray could not finish a task ({first_line(error)})", remedy) from error


def _call(wanted_version: str, task: Callable[..., T], *arguments: Any) -> T:
    if _version() != wanted_version:
        raise MachineError(f"a worker of Ray has perfsift {_version()}, and this is {wanted_version}", _INSTALL_ALIKE)
    return task(*arguments)


@cache
def _version() -> str:
    return version("perfsift")


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".:")


@contextmanager
def environment(variables: dict[str, str]) -> Iterator[None]:
    """Set environment variables, and restore them on leaving."""
    saved = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in saved.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
