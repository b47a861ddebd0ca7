"""Starts Ray on this machine, such that it listens on loopback and contacts no other host."""

import logging
import secrets
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from perfsift.core.errors import MachineError
from perfsift.scan.on_ray import QUIET, OnRay, environment, first_line

log = logging.getLogger(__name__)

_OBJECT_STORE_BYTES = 512 << 20  # workers read their own shards, so only small records pass through it
_LONGEST_TEMP_PATH = 20  # Ray adds 80 characters to make a socket's path, which may have 107
_TOKEN = secrets.token_hex(32)  # Ray reads it once in a process


@contextmanager
def local_ray() -> Iterator[OnRay]:
    near_root = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH else "/tmp"
    with tempfile.TemporaryDirectory(prefix="ray", dir=near_root, ignore_cleanup_errors=True) as folder:
        # Without this file in its home, Ray's head asks the clouds' metadata servers where it is running.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
        # Other users of this machine can reach loopback too.
        with environment(QUIET | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _TOKEN}):
            import ray  # it reads some of the settings as it loads

            try:
                # What `pip --user` installed must still be found from the private home.
                with environment({"HOME": folder, "PYTHONUSERBASE": site.getuserbase()}):
                    _start(folder)
                log.info("scanning on a local Ray with %d CPUs", ray.cluster_resources()["CPU"])
                yield OnRay()
            finally:
                ray.shutdown()


def _start(folder: str) -> None:
    import ray

    try:
        ray.init(
            address="local",  # never a cluster that happens to be running here
            include_dashboard=False,
            num_gpus=0,
            resources={"TPU": 0},  # looking for TPUs asks Google's metadata server
            object_store_memory=_OBJECT_STORE_BYTES,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _temp_dir=folder,
        )
    except Exception as error:  # Ray raises plain `Exception` when one of its processes fails to start
        reason = first_line(error)
        raise MachineError(f"Ray did not start ({reason})", "Set `executor: local` to scan in one process.") from error
