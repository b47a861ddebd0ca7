"""Runs the server on one address until a signal comes."""

import ipaddress
import logging
import signal
import socket

import uvicorn

from perfsift.config import Config
from perfsift.errors import ConfigError, MachineError
from perfsift.server.access import MAKE_A_TOKEN, VARIABLES, Access
from perfsift.server.app import make_app
from perfsift.store import Store

CONNECTIONS = 256  # each may hold a body; more get 503, and agents try again
GRACE_SECONDS = 10

log = logging.getLogger(__name__)


def serve(config: Config, host: str, port: int) -> None:
    access = Access.from_environment()
    remedy = f"Set {', '.join(VARIABLES.values())}, each to {MAKE_A_TOKEN}."
    address = ipaddress.ip_address(host)
    if access.is_open and not address.is_loopback:
        raise ConfigError("other machines can reach this address, and there is no token", remedy, host)
    store = Store.of(config)
    with store.locked(None, "serve"):  # a store that cannot be written is better found now than at the first push
        app = make_app(config, access)
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = f"cannot listen there ({str(error.strerror).partition(' (')[0]})"
        raise MachineError(cause, "Choose another --port or --host.", f"{host} port {port}") from error
    settings = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        server_header=False,
        limit_concurrency=CONNECTIONS,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    server = uvicorn.Server(settings)
    for number in (signal.SIGINT, signal.SIGTERM):  # uvicorn raises the signal again once it has shut down
        signal.signal(number, server.handle_exit)
    with listener:
        shown = f"[{host}]" if ":" in host else host
        log.info("listening on http://%s:%d, and writing to %s", shown, listener.getsockname()[1], config.store)
        server.run([listener])
