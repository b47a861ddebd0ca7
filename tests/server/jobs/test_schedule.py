import asyncio
import os
import signal
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config, Service
from perfsift.config.file import load_config
from perfsift.core.batches import write_batch
from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.profiler import procfs
from perfsift.server.app import make_app
from perfsift.server.jobs.child import in_child
from perfsift.server.jobs.due import due_spans
from perfsift.state import State
from perfsift.store import Store
from tests.daemons import eventually, mock_server
from tests.store.test_s3 import endpoint
from tests.wheels import needs_ray

__all__ = ["endpoint"]

NOON = 20_000 * DAY + 12 * HOUR
STEPS = Service(scans=[{"name": "steps", "every": "2h", "history": "1d"}]).scans


@pytest.mark.parametrize(
    ("runs", "retry", "span"),
    [
        pytest.param([], False, (0, 0), id="never run"),
        pytest.param([(0, "")], False, None, id="done"),
        pytest.param([(0.25, "")], False, None, id="done by cron"),
        pytest.param([(-2, "")], False, (0, 0), id="on time"),
        pytest.param([(-7, "")], False, (-6, 0), id="after downtime"),
        pytest.param([(-500, "")], False, (-24, 0), id="no further back than its history"),
        pytest.param([(0, ""), (-20, "")], False, None, id="somebody looked at the past"),
        pytest.param([(-4, ""), (99, "")], False, (-2, 0), id="somebody looked at the future"),
        pytest.param([(-6, ""), (-2, "it failed")], False, (-4, 0), id="failures are made up for"),
        pytest.param([(-2, ""), (0, "it failed")], False, None, id="a failure is not repeated at once"),
        pytest.param([(-2, ""), (0, "it failed")], True, (0, 0), id="but later"),
    ],
)
def test_what_is_due_at_half_past_twelve(config, runs, retry, span):
    state = State.of(config)
    for hours, problem in runs:
        state.save_scan(ScanRun("shop", "steps", NOON + int(hours * HOUR), problem))
    expected = {"steps": tuple(NOON + hours * HOUR for hours in span)} if span else {}
    assert due_spans(state, "shop", STEPS, NOON + HOUR // 2, retry) == expected


@pytest.mark.parametrize(
    ("call", "timeout", "problem"),
    [
        (partial(print, "noise"), 60, ""),
        (partial(time.sleep, 60), 0.5, "it was stopped after 0s"),
        (
            partial(signal.raise_signal, signal.SIGKILL),
            60,
            "its process was ended by signal 9, as when memory runs out",
        ),
        (partial(int, "x"), 60, "its process ended with status 1; the server's log says why"),
    ],
    ids=["success", "hang", "kill", "crash"],
)
def test_however_a_child_ends_the_server_hears_why(call, timeout, problem):
    before = set(procfs.children(os.getpid()))
    assert asyncio.run(in_child(call, timeout, 0)) == problem
    assert set(procfs.children(os.getpid())) <= before


SETTINGS = """
executor: local
services:
  shop: &usual
    bin: 1m
    scans: [{name: steps, threshold: 1%, every: 10m, history: 2h, analysis: 20m, extended: 10m}]
  broken: {<<: *usual, changes: missing.jsonl}
"""


def slower_from(start, end, change):
    """Eight functions under one, of which the first takes half as long again from `change` on."""
    stacks = [("main (app.py)", f"f{number} (app.py)") for number in range(8)]
    times, index = (grid.ravel() for grid in np.meshgrid(np.arange(start, end, 60), np.arange(8)))
    counts = np.random.default_rng(1).poisson(np.where((index == 0) & (times >= change), 1500, 1000))
    return Profile(stacks, index, times, counts)


@pytest.fixture
def webhook():
    heard = []
    with mock_server(lambda body: heard.append(body.decode()) or (200, "")) as url:
        yield url, heard


def test_it_waits_for_cron_catches_up_notifies_and_goes_on_past_a_failing_service(tmp_path, start, config, webhook):
    (tmp_path / "pipeline.yaml").write_text(SETTINGS + "notify: {webhook: [{url_env: HOOK}]}")
    store, now = Store.of(config), int(time.time()) // 600 * 600
    state, change, (url, heard) = State(store), now - HOUR, webhook
    store.write("shop", [slower_from(now - 4 * HOUR, now + 1200, change)], 60)
    state.save_scan(ScanRun("shop", "steps", change))

    with store.locked("shop", "scanning"):
        server = start("serve", "--port", 0, env={"HOOK": url})
        flag = {"time": format_time(change), "kind": "config", "id": "flag-7", "title": "Make f0 thorough"}
        server.http.post("/api/v1/changes?service=shop", json=flag)
        eventually(lambda: server.metric("perfsift_server_chore_failing", service="broken"))
        assert state.scans.judged_times("shop", "steps", 0, now + 1) == [change]
        chores = server.http.get("/api/v1/schedule").json()["chores"]
        assert [one["service"] for one in chores if one["name"] == "scan"] == ["broken"]
    eventually(lambda: server.metric("perfsift_server_chore_success_timestamp_seconds", service="shop"))

    assert state.scans.judged_times("shop", "steps", 0, now + 1) == list(range(change, now + 1, 600))
    assert [(one.subroutine, one.started) for one in state.regressions.all()] == [("f0 (app.py)", change)]
    problems = {one["service"]: one["problem"] for one in server.http.get("/api/v1/schedule").json()["scans"]}
    assert problems["shop"] == ""
    assert "missing.jsonl" in problems["broken"]
    assert "error: scan of broken failed" in server.log
    [message] = eventually(lambda: heard)
    assert "flag-7" in message


@pytest.mark.long
@needs_ray
def test_pushes_are_scanned_on_ray_from_a_store_on_s3(tmp_path, start, endpoint):
    s3 = f"executor: ray\nstore: s3://profiles/served\ns3: {{endpoint: '{endpoint}', state: state}}"
    (tmp_path / "pipeline.yaml").write_text(SETTINGS.replace("executor: local", f"{s3}\nserver: {{schedule: false}}"))
    now = int(time.time()) // 600 * 600
    profile = replace(slower_from(now - 4 * HOUR, now + 1200, now - 1200), origin="a")
    server = start("serve", "--port", 0)
    assert server.http.post("/api/v1/push", content=write_batch([("shop", profile)])).status_code == 200
    server.kill()

    (tmp_path / "pipeline.yaml").write_text(SETTINGS.replace("executor: local", s3))
    server = start("serve", "--port", 0)
    eventually(lambda: server.metric("perfsift_server_chore_success_timestamp_seconds", service="shop"), 300)
    store = Store.of(load_config(tmp_path / "pipeline.yaml"))
    assert store.profile("shop").samples == profile.samples
    assert [one.subroutine for one in State(store).regressions.all()] == ["f0 (app.py)"]
    server.stop()


def test_it_compacts_and_applies_the_retention(tmp_path, monkeypatch):
    config, now = (
        Config(store=tmp_path, retention={"drop_after": "400d"}, services={"shop": {"scans": []}}),
        int(time.time()),
    )
    for age in (1, 500):
        Store.of(config).write("shop", [Profile.from_counts({(now - age * DAY, ("main",)): age})], 600)
    monkeypatch.setattr("perfsift.server.jobs.runner.FIRST_COMPACTION_AFTER", 0)
    with TestClient(make_app(config), base_url="http://localhost") as client:
        eventually(lambda: 'success_timestamp_seconds{chore="compact"' in client.get("/metrics").text)
    assert Store.of(config).merged("shop") == {("main",): 1}


def test_a_scan_that_hangs_is_stopped_and_leaves_word_and_none_outlives_the_server(tmp_path, start, config):
    os.mkfifo(tmp_path / "hangs")
    scans = "[{name: steps, every: 1s}]"
    settings = f"server: {{scan_timeout: 1s}}\nservices: {{shop: {{changes: hangs, scans: {scans}}}}}"
    (tmp_path / "pipeline.yaml").write_text(settings)
    server = start("serve", "--port", 0)
    [run] = eventually(State.of(config).scans.latest)
    assert run.problem == "it failed: it was stopped after 1s"

    [child] = eventually(lambda: procfs.children(server.pid))
    server.kill()
    eventually(lambda: not procfs.is_running(child))
