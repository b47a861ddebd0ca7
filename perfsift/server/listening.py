"""Runs the server on one address until a signal comes."""

import ipaddress
import logging
import signal
import socket

import uvicorn

from perfsift.batches import TOKEN_VARIABLE, push_token
from perfsift.config import Config
from perfsift.errors import ConfigError, MachineError
from perfsift.server.app import make_app
from perfsift.store import Store

SHORTEST_TOKEN = 16
CONNECTIONS = 256  # each may hold a body; more get 503, and agents try again
GRACE_SECONDS = 10

log = logging.getLogger(__name__)


def serve(config: Config, host: str, port: int) -> None:
    token = push_token()
    remedy = f"Set {TOKEN_VARIABLE} to a secret such as `openssl rand -hex 24` prints, here and for each agent."
    if token and len(token) < SHORTEST_TOKEN:
        raise ConfigError(f"the token has fewer than {SHORTEST_TOKEN} characters", remedy, TOKEN_VARIABLE)
    address = ipaddress.ip_address(host)
    if not token and not address.is_loopback:
        raise ConfigError("other machines can reach this address, and there is no token", remedy, host)
    store = Store.of(config)
    with store.locked(None, "serve"):  # a store that cannot be written is better found now than at the first push
        app = make_app(config, token)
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
