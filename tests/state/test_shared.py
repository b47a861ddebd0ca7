"""Several machines on one real PostgreSQL."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.core.batches import write_batch
from perfsift.core.errors import StoreError
from perfsift.core.findings import Candidate, Verdict
from perfsift.core.model import Change, Profile
from perfsift.core.runs import ScanRun
from perfsift.regressions.triage import Action
from perfsift.server.app import make_app
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.inbox import take_in
from perfsift.store.locks import LostLeaseError
from tests.state.test_state import REGRESSION

ODD = "nul \0, \uffff0000 and größe_100%"


@pytest.fixture
def config(tmp_path, database):
    return Config(store=tmp_path / "store", state=database)


def fill(state):
    rejected = Candidate(ODD, 1, 1, 0.1, 0.2).judged(Verdict("went-away", False, "it is fading", {}))
    state.save_scan(ScanRun("shop", "steps", 900), [rejected], [replace(REGRESSION, merged={ODD: 0.1})])
    state.triage.add("abc", Action(5, "cart-team", note=ODD))
    state.deploys.add("shop", [Change("flag-7", "config", ODD, 800)])
    state.trials(b"/repo", b"make \xff").add("r1", 1.5, "")


def contents(state):
    return (
        state.regressions.about("shop", ODD),
        state.scans.latest(),
        [vars(rejection.candidate) for rejection in state.scans.rejections("shop", ODD)],
        state.triage.read()["abc"].actions,
        state.deploys.of("shop")[1],
        state.trials(b"/repo", b"make \xff").read(),
    )


def test_a_state_is_moved_whole_and_the_old_settings_are_refused(perfsift, database):
    fill(old := State.of(Config()))
    expected = contents(old)
    assert all(expected)
    Path("pipeline.yaml").write_text(f"state: {database}\n")
    assert "perfsift move-state" in perfsift("report").err
    moved = perfsift("move-state")
    assert (moved.status, "1 regression" in moved.out, "word" in moved.out) == (0, True, False)

    new = State.of(Config(state=database))
    assert contents(new) == expected
    new.triage.add("abc", Action(6, note="later"))
    assert [action.note for action in new.triage.read()["abc"].actions] == [ODD, "later"]
    with pytest.raises(StoreError, match="moved to PostgreSQL"):
        old.triage.add("abc", Action(7, note="unseen"))
    again = perfsift("move-state")
    assert (again.status, "moved already" in again.err) == (7, True)


def test_several_machines_can_begin_at_once(config):
    assert State.of(config).scans.latest() == []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda time: State.of(config).save_scan(ScanRun("shop", "steps", time)), range(8)))
    assert State.of(config).scans.judged_times("shop", "steps", 0, 99) == list(range(8))


def test_a_push_outlives_its_server_and_goes_to_no_other_store(config, tmp_path):
    profile = replace(Profile.from_counts({(1_700_000_000, ("main",)): 3}), origin="a")
    client = TestClient(make_app(config), base_url="http://localhost")
    assert client.post("/api/v1/push", content=write_batch([("shop", profile)])).status_code == 200
    assert not (config.store / "inbox").exists()

    take_in(other := Config(store=tmp_path / "other", state=config.state))
    with pytest.raises(StoreError, match="another store's"):
        make_app(other)
    take_in(config)
    assert (Store.of(other).services(), Store.of(config).merged("shop")) == ([], {("main",): 3})


def test_the_holder_of_a_lock_that_falls_silent_loses_it_and_can_write_no_more(config, monkeypatch):
    store = Store.of(config)
    state = State(replace(store, database=replace(store.database, lease=0.5)))
    state.save_scan(ScanRun("shop", "steps", 1))
    monkeypatch.setattr("perfsift.store.postgres.Postgres._ping", lambda *_: None)

    def take_over():
        with store.locked("shop", "scanning"):
            State(store).save_scan(ScanRun("shop", "steps", 2))

    with state.store.locked("shop", "scanning"):
        (other := threading.Thread(target=take_over)).start()
        other.join()
        with pytest.raises(LostLeaseError):
            state.save_scan(ScanRun("shop", "steps", 2, "stale"))
    assert state.scans.judged_times("shop", "steps", 0, 9) == [1, 2]


def test_a_lock_has_one_holder(config):
    store = Store.of(config)
    with store.locked("shop", "scanning"), store.locked("shop", "scanning", wait=False) as is_held:
        assert not is_held
        assert [store.is_locked(service, "scanning") for service in ("shop", "ads")] == [True, False]
        store.check_locks()
    assert not store.is_locked("shop", "scanning")


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (("pass%20word", "hush"), 7, "password authentication failed"),
        (("/state_", "/absent_"), 7, "does not exist"),
        (("pass%20word", "hush/hush"), 5, "%-escapes"),
        (("postgresql", "mysql"), 5, "does not name a PostgreSQL database"),
        (("/state_", "/x?sslmode=require&host=127.0.0.1#"), 7, "SSL"),
    ],
)
def test_a_wrong_address_is_explained_without_its_password(perfsift, postgres_port, change, status, message):
    url = f"postgresql://perfsift:pass%20word@127.0.0.1:{postgres_port}/state_"
    Path("pipeline.yaml").write_text(f"state: '{url.replace(*change)}'\n")
    outcome = perfsift("report")
    assert (outcome.status, message in outcome.err) == (status, True), outcome.err
    assert "hush" not in outcome.err
    assert "pass%20word" not in outcome.err
