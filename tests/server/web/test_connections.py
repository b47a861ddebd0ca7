"""Clients that keep a server waiting lose their connections, and keep no other out."""

import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import httpx
import pytest
import uvicorn
from prometheus_client.registry import Collector

from perfsift.config.values import Address
from perfsift.profiler.agent import health
from perfsift.server.app import make_app
from perfsift.server.web import connections

PUSH = b"POST /ingest?name=shop HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\r\nmain"
STALLS = {
    "nothing": b"",
    "half a head": b"GET /healthz HTTP/1.1\r\nHost: loc",
    "kept alive": b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "half a second head": b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\nGET /hea",
    "a refused body": PUSH.replace(b"/ingest", b"/absent"),
}


@contextmanager
def serving(config):
    settings = {"http": connections.Connection, "limit_concurrency": 8, "timeout_keep_alive": 600}
    server = uvicorn.Server(uvicorn.Config(make_app(config), lifespan="off", log_config=None, **settings))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield listener.getsockname()
        finally:
            server.should_exit = True
            thread.join()


def stalled(address, sent):
    client = socket.create_connection(address, 60)
    client.sendall(sent)
    return client


def read_to_the_end(client):
    """Raises if the server leaves it open."""
    with client, suppress(ConnectionResetError):
        while client.recv(4096):
            pass


def test_a_connection_that_falls_silent_is_closed(config, monkeypatch):
    monkeypatch.setattr(connections, "IDLE_SECONDS", 0.2)
    with serving(config) as address:
        for client in [stalled(address, sent) for sent in STALLS.values()]:
            read_to_the_end(client)


@pytest.mark.parametrize("sent", [b"", STALLS["half a head"], PUSH])
def test_more_idle_connections_than_places_keep_no_push_out(config, stored, sent):
    with serving(config) as address, ExitStack() as clients:
        url = "http://{}:{}".format(*address)
        for _ in range(12):
            clients.enter_context(stalled(address, sent))
            assert httpx.get(f"{url}/healthz", timeout=60, verify=False).status_code == 200
        assert httpx.post(f"{url}/ingest?name=shop", content="main;work 5", timeout=60).status_code == 200
    assert stored() == {"main;work": 5}


class Empty(Collector):
    def collect(self):
        return []


@pytest.mark.parametrize(("seconds", "others"), [(0.2, 0), (600, health.MOST_CONNECTIONS)])
def test_the_agent_closes_idle_connections_in_time_or_for_room(monkeypatch, caplog, capfd, seconds, others):
    monkeypatch.setattr(health, "IDLE_SECONDS", seconds)
    caplog.set_level("INFO", "perfsift")
    with health.exposed(Empty(), Address("127.0.0.1", 0)), ExitStack() as clients:
        [address] = caplog.records[-1].args
        first = stalled(address, b"GET /met")
        for _ in range(others):
            clients.enter_context(stalled(address, b""))
        read_to_the_end(first)
    assert "Traceback" not in capfd.readouterr().err
