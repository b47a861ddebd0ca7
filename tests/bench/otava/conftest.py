import json
import os
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from perfsift.bench.otava.services import SERVICE_KEYS

# One process for all commands, as Otava takes seconds to load.
DRIVER = """
import contextlib, io, json, sys
from otava.main import script_main
outputs = []
for words in json.loads(sys.argv[1]):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        script_main(args=words)
    outputs.append(output.getvalue())
print(json.dumps(outputs))
"""


@pytest.fixture(autouse=True)
def alone(tmp_path, monkeypatch):
    """No settings of the developer's are found, and no service of theirs is reached."""
    for name in [*SERVICE_KEYS.values(), "OTAVA_CONFIG", "HUNTER_CONFIG", "BRANCH"]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def otava(perfsift):
    return lambda words: perfsift("otava", *words.split())


@pytest.fixture
def real_otava(tool):
    def run(commands):
        words = [tool("otava/bin/python"), "-I", "-c", DRIVER, json.dumps([one.split() for one in commands])]
        return json.loads(subprocess.check_output(words, env=os.environ | {"OTAVA_CONFIG": "otava.yaml"}))

    return run


@pytest.fixture
def steps():
    """Forty values with a little noise, which change by `factor` at `index`."""
    rng = np.random.default_rng(3)
    return lambda index, factor: (rng.normal(100, 1, 40) * np.where(np.arange(40) < index, 1, factor)).round(2).tolist()


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    headers: dict
    body: object


@pytest.fixture
def serve():
    """Starts a service on loopback, whose `answer(request)` gives a status, a JSON body and perhaps headers."""
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def handle_one(self):
                url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = Request(
                    self.command, url.path, parse_qs(url.query), dict(self.headers), json.loads(body or "0")
                )
                status, content, *headers = answer(request)
                self.send_response(status)
                for name, value in headers:
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(json.dumps(content).encode())

            do_GET = do_POST = do_DELETE = handle_one

            def log_message(self, *_):
                pass

        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}/"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
