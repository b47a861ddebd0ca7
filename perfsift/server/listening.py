"""Runs the server on one address until a signal comes."""

import ipaddress
import logging
import resource
import signal
import socket
import threading
import time
from contextlib import suppress

import uvicorn

from perfsift.config import Config
from perfsift.config.values import Address
from perfsift.core.errors import ConfigError, MachineError, StoreError
from perfsift.queries.awaiting import SCHEDULE_LOCK
from perfsift.server.app import make_app
from perfsift.server.pushes.readers import tune_memory
from perfsift.server.web.access import MAKE_A_TOKEN, VARIABLES, Access
from perfsift.server.web.connections import Connection
from perfsift.store import Store

CONNECTIONS = 4096  # beyond them the idlest is closed; if all are busy, more get 503
GRACE_SECONDS = 5
_SPARE_FILES = 256

log = logging.getLogger(__name__)


def serve(config: Config, address: Address) -> None:
    access, certificate = Access.from_environment(), config.server.certificate
    if access.is_open and not ipaddress.ip_address(address.host).is_loopback:
        remedy = f"Set {', '.join(VARIABLES.values())}, each to {MAKE_A_TOKEN}."
        raise ConfigError("other machines can reach this address, and there is no token", remedy, address.host)
    with Store.of(config).locked(None, "serve"):  # a store that cannot be written is better found now than at a push
        app = make_app(config, access)
    settings = uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="on",
        log_level="error",
        access_log=False,
        server_header=False,
        backlog=CONNECTIONS,
        limit_concurrency=_room_for_connections(),
        timeout_graceful_shutdown=GRACE_SECONDS,
        ssl_certfile=certificate,
        ssl_keyfile=config.server.private_key,
    )
    try:
        settings.load()
    except OSError as error:
        remedy = "Give PEM files of a certificate and its key as `server.certificate` and `server.private_key`."
        raise ConfigError(f"cannot use it for TLS ({error.strerror})", remedy, str(certificate)) from error
    server = uvicorn.Server(settings)
    with _listener(address) as listener:
        if config.server.schedule:
            threading.Thread(target=_show_schedule, args=[Store.of(config)], daemon=True).start()
        for number in (signal.SIGINT, signal.SIGTERM):  # uvicorn raises the signal again once it has shut down
            signal.signal(number, server.handle_exit)
        url = f"{'https' if certificate else 'http'}://{address._replace(port=listener.getsockname()[1])}"
        log.info("listening on %s, and writing to %s", url, config.store)
        for right in access.closed:
            log.warning("nobody may %s, as %s is not set", right, VARIABLES[right])
        for handler in logging.getLogger("perfsift").handlers:
            handler.addFilter(_FirstTimeOnly("perfsift.ingest"))
        tune_memory()
        server.run([listener])


def _show_schedule(store: Store) -> None:
    """Holds the lock by which reports know that a server runs the scans, or waits to take it over from another."""
    while True:
        with suppress(StoreError), store.locked(None, SCHEDULE_LOCK, wait=False) as is_held:
            while is_held:
                time.sleep(store.lease)
                store.check_locks()
        time.sleep(1)


class _FirstTimeOnly(logging.Filter):
    """A client whose profiles earn a warning sends another every ten seconds."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._said: set[object] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if not super().filter(record):
            return True
        is_new = record.msg not in self._said
        self._said.add(record.msg)
        return is_new


def _listener(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = f"cannot listen there ({str(error.strerror).partition(' (')[0]})"
        raise MachineError(cause, "Choose another --port or --host.", str(address)) from error
    # Connections inherit it. Without it, a reply's body waits until its head has been acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _room_for_connections() -> int:
    """Each is an open file, of which many systems allow 1,024 unless asked for more."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    files = min(hard, max(soft, CONNECTIONS + _SPARE_FILES))
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, hard))
    return min(CONNECTIONS, max(files - _SPARE_FILES, files // 2))
