"""For the tests of the commands that run without end."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from collections import namedtuple
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[1]
LISTENING = re.compile(r"(?:listening on|metrics are at) (https?://[\d.:]+).*\n")


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)
    return result


@contextmanager
def mock_server(answer):
    """The URL of a server on loopback, which gives each POST the status and the text of `answer(body)`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, text = answer(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write(text.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


Asked = namedtuple("Asked", "method path query headers body")


@contextmanager
def mock_api(answer):
    """Like `mock_server`, for any method. `answer(asked)` gives the status, bytes or JSON, and perhaps headers."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            address, body = urlsplit(self.path), self.rfile.read(int(self.headers["Content-Length"] or 0))
            status, content, *headers = answer(
                Asked(self.command, address.path, dict(parse_qsl(address.query)), self.headers, body)
            )
            self.send_response_only(status)
            for header in dict(*headers).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content if isinstance(content, bytes) else json.dumps(content).encode())

        do_GET = do_POST = do_PUT = do_PATCH = respond

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Command(subprocess.Popen):
    """`perfsift` in a process of its own."""

    def __init__(self, words, folder, log, env):
        self.log_file = log
        environment = {key: value for key, value in os.environ.items() if not key.endswith("_TOKEN")}
        with log.open("w") as errors:
            super().__init__(
                words, cwd=folder, stderr=errors, env=environment | {"PYTHONPATH": str(ROOT)} | dict(env or {})
            )

    @property
    def log(self):
        return self.log_file.read_text()

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def stop(self):
        self.terminate()
        assert self.wait(120) == 0, self.log


@pytest.fixture
def start(tmp_path):
    """Starts a command that runs without end, and waits until it listens."""
    with ExitStack() as stack:
        started = []

        def run(*words, env=None, through=()):
            words = [*through, sys.executable, "-m", "perfsift", *map(str, words)]
            command = stack.enter_context(Command(words, tmp_path, tmp_path / f"{len(started)}.log", env))
            stack.callback(command.kill)
            started.append(command)
            eventually(lambda: LISTENING.search(command.log) or command.poll() is not None)
            assert command.poll() is None, command.log
            command.url = LISTENING.search(command.log)[1]
            command.http = stack.enter_context(httpx.Client(base_url=command.url, timeout=60, trust_env=False))
            return command

        yield run
        assert [command.log for command in started if "Traceback" in command.log] == []
