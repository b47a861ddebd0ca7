import asyncio
import json
import subprocess
from collections import Counter

import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.config.file import load_config
from perfsift.server.app import make_app
from perfsift.server.jobs.runner import Jobs
from perfsift.store import Store
from perfsift.store.inbox import take_in
from tests.daemons import eventually, mock_api
from tests.ingest.test_pprof import pprof
from tests.ingest.test_types import go_heap
from tests.languages.histories import GO, command_of, releases


def test_one_server_of_a_store_scrapes_and_a_target_that_fails_is_named(tmp_path, monkeypatch, caplog):
    asked = Counter()
    answers = {
        "/good/version": b'{"Version": "1.2", "GitCommit": "3f2a9c1"}',
        "/good/debug/pprof/profile": pprof().SerializeToString(),
        "/good/debug/pprof/allocs": go_heap(900, -5, seconds=600),
        "/good/debug/pprof/heap": go_heap(10**9, 200),
        "/busy/version": b"3f2a9c1\n",
    }

    def answer(request):
        asked[request.path, request.query.get("seconds"), request.headers["Authorization"]] += 1
        return (
            (200, answers[request.path]) if request.path in answers else (500, b"already in use", {"X-Go-Pprof": "1"})
        )

    async def no_take_in(*_):
        pass

    monkeypatch.setenv("PPROF_TOKEN", "secret")
    monkeypatch.setattr(Jobs, "take_in", no_take_in)  # which would start a process
    with mock_api(answer) as url:
        scrape = {"targets": [f"{url}/good", f"{url}/busy"], "every": "10m", "revision_path": "/version"}
        services = {"shop": {"scrape": [scrape | {"token_env": "PPROF_TOKEN"}]}}
        config = Config(store=tmp_path / "store", services=services, server={"schedule": False})
        with TestClient(make_app(config), base_url="http://localhost") as first:
            eventually(lambda: "pushes_total 3.0" in first.get("/metrics").text and "answered 500" in caplog.text)
            with TestClient(make_app(config), base_url="http://localhost") as second:
                assert "pushes_total 0.0" in second.get("/metrics").text
            assert 'chore_failing{chore="scrape",service="shop"} 1.0' in first.get("/metrics").text
    take_in(config)
    store = Store.of(config)
    totals = {type: store.profile("shop", type=type).samples for type in store.types("shop")}
    assert (totals, store.deploys("shop", 600)[0].revision) == ({"cpu": 50, "alloc": 900, "heap": 200}, "3f2a9c1")
    assert asked["/good/debug/pprof/allocs", "600", "Bearer secret"] == 1
    assert "/busy: /debug/pprof/" in caplog.text


def test_a_server_that_has_lost_the_lock_scrapes_no_more(tmp_path, monkeypatch, database, caplog):
    asked = []
    monkeypatch.setattr(Jobs, "keep_taking_in", lambda _: asyncio.Event().wait())
    with mock_api(lambda request: asked.append(request) or (200, pprof().SerializeToString())) as url:
        services = {"shop": {"scrape": [{"targets": [url], "every": "1s", "types": ["cpu"]}]}}
        config = Config(store=tmp_path, state=database, services=services, server={"schedule": False})
        with TestClient(make_app(config), base_url="http://localhost"):
            eventually(lambda: asked)
            store = Store.of(config)
            store.database.run("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'")
            with store.database.locked("scraping", wait=True):
                eventually(lambda: "lost the lock `scraping`" in caplog.text)
                before = len(asked)
                eventually(lambda: "scrape of shop works again" in caplog.text)
                assert len(asked) == before
            eventually(lambda: len(asked) > before)


@pytest.mark.long
def test_a_real_go_program_is_scraped(tmp_path, start, tool):
    _, release, _ = next(releases(GO, tmp_path))
    with subprocess.Popen(command_of(GO, release, tool), stdout=subprocess.PIPE, text=True) as program:
        try:
            scrape = {"targets": [f"http://{program.stdout.readline().strip()}"], "every": "1s"}
            settings = {"server": {"schedule": False}, "services": {"shop": {"scrape": [scrape]}}}
            (tmp_path / "pipeline.yaml").write_text(json.dumps(settings))
            server = start("serve", "--port", 0)
            eventually(
                lambda: (
                    float(server.http.get("/metrics").text.split("\nperfsift_server_pushes_total ")[1].split()[0]) > 8
                )
            )
        finally:
            program.kill()
    take_in(config := load_config(tmp_path / "pipeline.yaml"))
    merged = {type: Store.of(config).merged("shop", type=type) for type in ("cpu", "alloc", "heap")}
    for type in ("cpu", "alloc"):
        assert any("main.search (main.go)" in stack for stack in merged[type])
    assert merged["heap"]
