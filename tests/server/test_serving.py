"""The server as a process: what it acknowledged is there however it ends."""

import itertools
import random
import socket
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from perfsift.core.errors import ConfigError, MachineError
from perfsift.profiler.agent.delivery import Server, UnavailableError
from perfsift.store import Store
from perfsift.store.inbox import Inbox
from tests.daemons import eventually


@pytest.fixture(autouse=True)
def without_schedule(tmp_path):
    (tmp_path / "pipeline.yaml").write_text("server: {schedule: false}")


@pytest.mark.parametrize("kills", [2, pytest.param(40, marks=pytest.mark.long)])
def test_what_was_acknowledged_survives_kill_9_and_counts_once(start, perfsift, batch, kills):
    numbers, chance, acknowledged, sent = itertools.count(), random.Random(kills), set(), set()

    def push(server):
        with suppress(httpx.TransportError):
            for number in numbers:
                sent.add(f"f{number}")
                body = batch(str(number), stacks=[(f"f{number}",)])
                assert server.http.post("/api/v1/push", content=body).status_code == 200
                acknowledged.add(f"f{number}")
                time.sleep(0.02)

    for round in range(kills):
        server, before = start("serve", "--port", 0), len(acknowledged)
        with ThreadPoolExecutor(4) as clients:
            pushing = [clients.submit(push, server) for _ in range(4)]
            try:
                eventually(lambda: len(acknowledged) > before + 20)  # noqa: B023
                time.sleep(chance.uniform(0, 2) * bool(round))  # the inbox is first emptied within this time
            finally:
                server.kill()
        assert [one.result() for one in pushing] == [None] * 4

    status, out, _ = perfsift("export", "--service", "shop", "--format", "folded")
    counts = dict(line.split() for line in out.splitlines())
    assert status == 0
    assert acknowledged <= counts.keys() <= sent
    assert set(counts.values()) == {"5"}


def test_pushes_reach_parquet_by_themselves_and_at_the_end(start, config, batch):
    server, store = start("serve", "--port", 0), Store.of(config)
    server.http.post("/api/v1/push", content=batch("a"))
    eventually(lambda: server.metric("perfsift_server_chore_success_timestamp_seconds", chore="take-in"))
    assert store.merged("shop") == {("main", "work"): 5}
    server.http.post("/api/v1/push", content=batch("b"))
    server.stop()
    assert store.merged("shop") == {("main", "work"): 10}
    assert Inbox(store).waiting() == []


def test_tls_and_a_refusal_before_the_body(tmp_path, start, tool, batch, monkeypatch):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    command = [tool("openssl"), *make.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "pipeline.yaml").write_text("server: {schedule: false, certificate: cert.pem, private_key: key.pem}")
    server, trust = start("serve", "--port", 0), ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with (
        socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), 60) as plain,
        trust.wrap_socket(plain, server_hostname="127.0.0.1") as connection,
    ):
        connection.sendall(b"POST /ingest?name=shop HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999999999\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 413")

    (path := tmp_path / "batch").write_bytes(batch())
    with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        Server(server.url).send({path: 5})
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    assert Server(server.url).send({path: 5}) == {}


def test_a_port_in_use_and_a_missing_certificate_are_explained(perfsift, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = perfsift("serve", "--port", taken.getsockname()[1])
    assert (status, "Choose another --port" in err) == (MachineError.exit_code, True)
    (tmp_path / "pipeline.yaml").write_text("server: {certificate: cert.pem}")
    status, _, err = perfsift("serve", "--port", 0)
    assert (status, "cert.pem: cannot use it for TLS" in err) == (ConfigError.exit_code, True)
