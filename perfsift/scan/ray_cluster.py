"""Joins a Ray cluster that is already running, from one of its nodes."""

import logging
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from perfsift.config.storage import S3_SCHEME
from perfsift.core.errors import MachineError
from perfsift.scan.on_ray import QUIET, OnRay, environment, first_line
from perfsift.store.folders import UnreadableFileError

T = TypeVar("T")
log = logging.getLogger(__name__)

_CONNECT_SECONDS = 5
_SETTING = "ray.address"


class OnCluster(OnRay):
    def map(self, task: Callable[..., T], items: Iterable[Any], *common: Any) -> Iterator[T]:
        try:
            yield from super().map(task, items, *common)
        except UnreadableFileError as error:
            need = "the keys to S3" if error.place.startswith(S3_SCHEME) else "the store at the same path, or on S3"
            raise UnreadableFileError(error.cause, f"Every node of the cluster needs {need}.", error.place) from error


@contextmanager
def ray_cluster(address: str) -> Iterator[OnCluster]:
    if address != "auto":
        _require_reachable(address)
    with environment(QUIET):
        import ray

        try:
            _join(address)
            log.info("scanning on the Ray cluster at %s, with %d CPUs", address, ray.cluster_resources().get("CPU", 0))
            yield OnCluster()
        finally:
            ray.shutdown()  # this only disconnects


def _require_reachable(address: str) -> None:
    """Raise an error at once if nothing listens at the address. Ray itself would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except OSError as error:
        remedy = "Give the address that `ray start --head` printed; its port is usually 6379."
        raise MachineError(
            f"no Ray cluster answers at {address} ({error.strerror or error})", remedy, _SETTING
        ) from None


def _join(address: str) -> None:
    import ray

    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        remedy = (
            "Run perfsift on one of its nodes, with the same Ray and Python and with its token if it has one. "
            "`ray start --address ADDRESS --num-cpus 0` makes this machine a node."
        )
        raise MachineError(
            f"cannot join the Ray cluster at {address} ({first_line(error)})", remedy, _SETTING
        ) from error
