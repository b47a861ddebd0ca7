"""Uploads the spool to a server or a store. A batch keeps its id, so sending it twice counts it once."""

import http.client
import json
import logging
import os
import pickle
import random
import ssl
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

from perfsift.config import Config
from perfsift.core import batches, processes
from perfsift.core.errors import MachineError
from perfsift.core.optional import INSTALL_ALL
from perfsift.profiler.agent.spool import Spool

FIRST_RETRY, LONGEST_RETRY = 1.0, 120.0
REPLY_SECONDS = 60.0
STORE_EVERY_INTERVALS = 5  # loading the store's libraries costs more than a minute of sampling

_PERMANENT_STATUSES = (400, 413, 422)

log = logging.getLogger(__name__)

Refusals = Mapping[Path, str]  # why each of these batches will never be taken


class UnavailableError(Exception):
    """The destination cannot take batches now."""


class Destination(Protocol):
    pause: float  # seconds from one delivery to the next
    batches_per_send: int  # batches

    def send(self, samples_by_batch: Mapping[Path, int]) -> Refusals: ...


class Server:
    """Pushes to `perfsift serve`. It follows no redirect and uses no proxy, so the token goes to this address alone."""

    pause, batches_per_send = 0.0, 1

    def __init__(self, url: str) -> None:
        self._url = urlsplit(url)
        self._connect: Callable[..., http.client.HTTPConnection] = http.client.HTTPConnection
        if self._url.scheme == "https":  # loading the authorities costs more than a push
            self._connect = partial(http.client.HTTPSConnection, context=ssl.create_default_context())
        self._headers = {"Content-Type": "application/json", "Content-Encoding": "gzip"}
        if token := batches.push_token():
            self._headers["Authorization"] = f"Bearer {token}"

    def __str__(self) -> str:
        return self._url.geturl()

    def send(self, samples_by_batch: Mapping[Path, int]) -> Refusals:
        [(path, samples)] = samples_by_batch.items()
        try:
            body = path.read_bytes()
        except OSError as error:
            return {path: f"cannot read it ({error.strerror})"}
        if len(body) > batches.MAX_BYTES:  # the server would hang up before it could say so
            return {path: f"it is over {batches.MAX_BYTES >> 20} MiB"}
        status, reply = self._post(body)
        if batches.UNKNOWN_VERSION in str(reply.get("message")):  # agents may be upgraded before their server
            profiles = [(sent.service, sent.profile()) for sent in batches.read_batch(body, str(path)).profiles]
            status, reply = self._post(batches.write_batch(profiles, version=1))
        reason = f"it answered {status} ({str(reply.get('message', 'without a reason'))[:300].rstrip('.')})"
        if status in _PERMANENT_STATUSES and "code" in reply:  # a proxy's refusal has none, and may pass
            return {path: reason}
        if status != 200:
            raise UnavailableError(reason)
        if reply.get("samples") != samples:
            raise UnavailableError("its answer is not a perfsift server's receipt")
        return {}

    def _post(self, body: bytes) -> tuple[int, dict[str, object]]:
        try:
            with closing(self._connect(self._url.netloc, timeout=REPLY_SECONDS)) as connection:
                connection.request("POST", self._url.path.rstrip("/") + batches.PUSH_PATH, body, self._headers)
                response = connection.getresponse()
                text = response.read(1 << 16)
        except (OSError, http.client.HTTPException) as error:
            raise UnavailableError(str(getattr(error, "strerror", None) or error)) from error
        try:
            reply = json.loads(text)
        except (ValueError, RecursionError):
            reply = None
        return response.status, reply if isinstance(reply, dict) else {}


class LocalStore:
    """Writes to the store through a short-lived child process, so that pyarrow and DuckDB take no memory in between."""

    batches_per_send = 30

    def __init__(self, config: Config) -> None:
        if missing := [name for name in ("duckdb", "pyarrow") if not find_spec(name)]:
            remedy = f"Set `agent.server` to push to a server, or add them. {INSTALL_ALL}"
            raise MachineError(f"the agent cannot write to a store without {' and '.join(missing)}", remedy)
        self.pause = float(STORE_EVERY_INTERVALS * config.agent.interval)
        self._config = config

    def __str__(self) -> str:
        return str(self._config.store)

    def send(self, samples_by_batch: Mapping[Path, int]) -> Refusals:
        try:
            child = processes.run(
                [sys.executable, "-P", "-m", "perfsift.profiler.agent.store_writer"],
                input=pickle.dumps((self._config, list(samples_by_batch))),
                own="session",  # Ctrl-C is for the agent, which waits for this
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        except OSError as error:
            raise UnavailableError(f"cannot start its writer ({error.strerror})") from error
        if child.returncode:
            last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise UnavailableError(last_line.rstrip(".") or f"its writer ended with status {child.returncode}")
        return {Path(path): reason for path, reason in json.loads(child.stdout).items()}


class Uploader:
    """Sends batches from a thread of its own, retrying with exponential backoff and jitter."""

    def __init__(self, spool: Spool, destination: Destination) -> None:
        self.failures = 0
        self.last_delivery = 0.0
        self._spool = spool
        self._destination = destination
        self._has_work, self._stopping = threading.Event(), threading.Event()
        self._is_urgent = threading.Event()
        self._thread = threading.Thread(target=self._run, name="perfsift-uploader", daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def wake(self, is_urgent: bool = False) -> None:
        """What is urgent need not wait for the destination's usual pause."""
        self._has_work.set()
        if is_urgent:
            self._is_urgent.set()

    def finish(self, seconds: float) -> None:
        """Make one last attempt, and wait for it at most this long."""
        self._stopping.set()
        self.wake(is_urgent=True)
        self._thread.join(seconds)

    def _run(self) -> None:
        retry = 0.0
        while True:
            self._has_work.clear()  # first, or an end that came between these lines would wake nobody
            self._is_urgent.clear()
            is_last = self._stopping.is_set()
            try:
                pause = self._destination.pause if self._deliver() else 0
            except UnavailableError as error:
                self.failures += 1
                if not retry or retry == LONGEST_RETRY:
                    log.warning("cannot deliver to %s: %s. The samples wait in the spool.", self._destination, error)
                retry = min(2 * retry or FIRST_RETRY, LONGEST_RETRY)
                pause = retry * random.uniform(0.5, 1)  # a fleet must not come back all at once
                self._has_work.set()
            else:
                if retry:
                    log.info("delivering to %s again", self._destination)
                retry = 0
            if is_last:
                return
            (self._stopping if retry else self._is_urgent).wait(pause)
            self._has_work.wait()

    def _deliver(self) -> bool:
        """Send all waiting batches, and return whether there were any."""
        waiting, size = list(self._spool.waiting().items()), self._destination.batches_per_send
        for start in range(0, len(waiting), size):
            group = dict(waiting[start : start + size])
            refusals = self._destination.send(group)
            for path in group:
                if path in refusals:
                    self._spool.set_aside(path, refusals[path])
                else:
                    self._spool.remove_delivered(path)
                    self.last_delivery = time.time()
        return bool(waiting)
