"""Real servers under the eBPF sampler: each function's samples lie under its own endpoint, and no other."""

import socket
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest

from perfsift.core.frames import label_of, split_frame
from perfsift.profiler.recorder import Recorder
from tests.needs import need_bpf

WORK = """
import time, perfsift

def burn():
    end = time.thread_time() + 0.02
    while time.thread_time() < end:
        sum(range(500))

def find_user(): burn()
def make_report(): burn()
"""
FLASK = """
import flask
from perfsift.middleware import WSGIMiddleware

app = flask.Flask("shop")
app.wsgi_app = WSGIMiddleware(app.wsgi_app)

@app.get("/users/<name>")
def user(name):
    perfsift.label(plan="größe").call(find_user)
    return name

@app.get("/reports/<name>")
def report(name):
    return (make_report() or "row" for _ in range(2))
"""
FASTAPI = """
import asyncio, fastapi
from perfsift.middleware import ASGIMiddleware

app = fastapi.FastAPI()
app.add_middleware(ASGIMiddleware)

@app.get("/users/{name}")
async def user(name: str):
    await asyncio.sleep(0.001)
    perfsift.label(plan="größe").call(find_user)

@app.get("/reports/{name}")
def report(name: str):
    make_report()
"""


@pytest.mark.parametrize(
    ("source", "server", "name"),
    [
        (FLASK, "gunicorn --workers 2 --threads 2 --preload --bind fd://{} shop:app", "<name>"),
        (FASTAPI, "uvicorn --log-level error --fd {} shop:app", "{name}"),
    ],
    ids=["flask", "fastapi"],
)
def test_samples_carry_their_endpoint(tmp_path, source, server, name):
    (tmp_path / "shop.py").write_text(WORK + source, encoding="utf-8")

    def get(path):
        with closing(HTTPConnection(*listener.getsockname(), timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            response.read()
            return response.status

    need_bpf()
    with Recorder(299, "libbpf") as recorder, socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", *server.format(listener.fileno()).split()]
        private = {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}  # for gunicorn's control socket
        with recorder.launch(
            command, cwd=tmp_path, env=private, pass_fds=[listener.fileno()], stderr=subprocess.DEVNULL
        ) as process:
            try:
                paths = [f"/{kind}/{'x' * number}" for number in range(1, 16) for kind in ("users", "reports")]
                with ThreadPoolExecutor(4) as clients:
                    assert set(clients.map(get, paths)) == {200}
            finally:
                process.terminate()
        stacks = recorder.take().merged()

    seen = Counter()
    for stack, count in stacks.items():
        for function in {"find_user", "make_report"} & {split_frame(frame)[0] for frame in stack}:
            seen[function, *filter(label_of, stack)] += count
    assert set(seen) == {
        ("find_user", f"[endpoint=GET /users/{name}]", "[plan=größe]"),
        ("make_report", f"[endpoint=GET /reports/{name}]"),
    }
    assert min(seen.values()) > 30
