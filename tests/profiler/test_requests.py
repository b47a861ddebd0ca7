"""The middleware's counts, read from outside its process as the agent reads them."""

import os
import subprocess
import sys
import time
from collections import Counter
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from perfsift.core import counters
from perfsift.core.requests import FAILED, latency_of
from perfsift.profiler import requests
from perfsift.profiler.requests import RequestCollector

SERVICE = """\
import asyncio, os, sys, time
from perfsift.middleware import ASGIMiddleware, WSGIMiddleware


def stream():
    yield b"a"
    raise OSError


def site(environ, start_response):
    path = environ["PATH_INFO"]
    if path == "/raises":
        raise KeyError
    time.sleep(0.05 * (path == "/slow"))
    start_response("503 Unavailable" if path == "/down" else "404 Not Found", [])
    return stream() if path == "/breaks" else iter([b"ok"])


async def api(scope, receive, send):
    await send({"type": "http.response.start", "status": int(scope["path"][1:])})


async def ignore(message):
    pass


wsgi = WSGIMiddleware(site, lambda environ: environ["PATH_INFO"])
asgi = ASGIMiddleware(api, lambda scope: scope["path"])
for line in sys.stdin:
    for path in line.split():
        try:
            if path == "fork":
                if os.fork():
                    os.wait()
            elif path[1:].isdigit():
                asyncio.run(asgi({"type": "http", "method": "GET", "path": path}, None, ignore))
            else:
                body = wsgi({"PATH_INFO": path, "REQUEST_METHOD": "GET"}, lambda *_: None)
                list(body)
                body.close()
        except (KeyError, OSError):
            pass
    print(os.getpid(), flush=True)
"""


@pytest.fixture
def serve():
    """Has the service answer some paths, and returns the id of the process that did."""
    with subprocess.Popen([sys.executable, "-c", SERVICE], stdin=-1, stdout=-1, text=True) as process:

        def ask(paths):
            print(paths, file=process.stdin, flush=True)
            return int(process.stdout.readline())

        ask.process = process
        yield ask
        process.stdin.close()
        process.stdout.read()


def totals(profile):
    sums = Counter()
    for stack, count in profile.merged().items():
        sums[stack[0][len("[endpoint=") : -1], FAILED in stack] += count
    return sums


def test_each_request_counts_once_with_its_latency_and_whether_it_failed(serve):
    collector = RequestCollector()
    pid = serve("/a /a /slow /down /raises /breaks /200 /500")
    collector.poll({pid: "shop"})
    collector.poll({serve("/a"): "shop"})
    taken = collector.take_by_tag()["shop"]
    failed = {(path, True): 1 for path in ("/down", "/raises", "/breaks", "/500")}
    assert totals(taken) == {("/a", False): 3, ("/slow", False): 1, ("/200", False): 1, **failed}
    assert next(latency_of(stack) for stack in taken.stacks if "slow" in stack[0]) >= 0.05
    collector.close()
    assert collector.take_by_tag() == {}


def test_the_last_requests_of_a_process_outlive_it(serve):
    collector = RequestCollector()
    collector.poll({serve("/a"): "shop"})
    serve(" ".join(f"/page-{number}" for number in range(40)))
    serve.process.kill()
    serve.process.wait()
    collector.poll({})
    assert len(totals(collector.take_by_tag()["shop"])) == 41


def test_a_steady_load_is_dated_evenly_however_the_readings_fall(serve, monkeypatch):
    collector, pid = RequestCollector(), serve("/a")
    first = int(time.time()) + 1
    clock = SimpleNamespace(time=lambda: first)
    monkeypatch.setattr(requests, "time", clock)
    collector.poll({pid: "shop"})
    collector.take_by_tag()
    for earlier, tenths in pairwise([0, 19, 21, 49, 50, 80]):
        serve("/a " * 10 * (tenths - earlier))
        clock.time = lambda tenths=tenths: first + tenths / 10
        collector.poll({pid: "shop"})
    taken = collector.take_by_tag()["shop"]
    assert np.bincount(taken.times - first, taken.counts) == pytest.approx([100] * 8, abs=8)
    collector.close()


def test_a_fork_counts_apart_from_its_parent(serve):
    collector = RequestCollector()
    parent, child = serve("/a /a"), serve("fork /b")
    collector.poll({parent: "old", child: "new"})
    assert {tag: totals(taken) for tag, taken in collector.take_by_tag().items()} == {
        "old": {("/a", False): 2},
        "new": {("/b", False): 1},
    }
    collector.close()


def test_a_python_that_was_built_without_memfd_create_counts_too(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.setattr(counters, "_of_process", {})
    counters.count("[endpoint=GET /conda]", 0, False)
    assert list(counters._of_process[os.getpid()].places) == ["[endpoint=GET /conda]"]
