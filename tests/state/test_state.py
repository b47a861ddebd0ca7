import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from perfsift.core.causes import Cause
from perfsift.core.errors import StoreError
from perfsift.core.findings import Candidate, Growth, Trace, Verdict
from perfsift.core.runs import ScanRun
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.folders import Folder
from tests.records import make_regression


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


REGRESSION = make_regression(
    *("abc", "shop", "steps", "f (a.py)", 100, 100, 900, 0.1, 0.2, 0.01),
    causes=(Cause("c1", "commit", "Größe", 0.9, 1, "It changes f.", 90, files=("a.py",)),),
    trace=Trace((1, 2), (0.1, 0.2)),
    growth=(Growth(("main", "f (a.py)"), 0.1, 0.2),),
    verdicts=(Verdict("threshold", True, "large", {"size": 0.1, "from": "g"}),),
)


def test_regressions_come_back_whole_and_are_updated_by_id(store):
    State(store).save_scan(ScanRun("shop", "steps", 900), changed=[REGRESSION])
    assert State(store).regressions.all("shop") == [REGRESSION]
    State(store).save_scan(ScanRun("shop", "steps", 1000), changed=[replace(REGRESSION, after=0.3)])
    assert [regression.after for regression in State(store).regressions.all()] == [0.3]
    assert State(store).regressions.all("other") == []


def test_a_rejected_candidate_keeps_its_stage_and_evidence_once(store):
    verdict = Verdict("went-away", False, "it is fading", {"trend": -0.5})
    for _ in range(2):
        State(store).save_scan(ScanRun("shop", "steps", 900), [Candidate("f", 1, 1, 0.1, 0.2).judged(verdict)])
    [rejection] = State(store).scans.rejections("shop", "f")
    assert (rejection.as_of, rejection.candidate.rejection) == (900, verdict)


def test_several_writers_can_begin_at_once(store):
    runs = [ScanRun("shop", "steps", time, removed={"threshold": time}) for time in range(16)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda run: State(store).save_scan(run, changed=[replace(REGRESSION, id=str(run.as_of))]), runs))
    assert len(State(store).regressions.all()) == 16
    assert State(store).scans.judged_times("shop", "steps", 0, 99) == list(range(16))


def test_reading_creates_nothing(store):
    assert State(store).regressions.all() == []
    assert not store.root.exists()


def test_a_newer_or_damaged_state_is_refused(store):
    State(store).save_scan(ScanRun("shop", "steps", 900))
    with closing(sqlite3.connect(store.root / "state.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(StoreError, match="Upgrade"):
        State(store).regressions.all()
    (store.root / "state.sqlite").write_text("not a database" * 20)
    with pytest.raises(StoreError, match=r"state\.sqlite: cannot use"):
        State(store).regressions.all()


def test_a_bucket_knows_the_state_that_it_was_scanned_with(tmp_path):
    first, second = (State(Store(tmp_path / name, Folder(str(tmp_path / "bucket")))) for name in ("first", "second"))
    first.database.tie_to_bucket()
    first.save_scan(ScanRun("shop", "steps", 900))
    first.database.tie_to_bucket()
    for _ in range(2):  # without a state, and with a new one
        with pytest.raises(StoreError, match="--accept-lost-state"):
            second.database.tie_to_bucket()
        second.save_scan(ScanRun("shop", "steps", 900))
    second.database.accept_loss()
    second.database.tie_to_bucket()


def test_a_failed_write_leaves_nothing(store):
    state = State(store)
    state.save_scan(ScanRun("shop", "steps", 900))
    with pytest.raises(TypeError):
        state.save_scan(ScanRun("shop", "steps", 1000), changed=[replace(REGRESSION, labels={"no": {"JSON"}})])
    assert [run.as_of for run in state.scans.latest()] == [900]


def test_the_latest_run_is_the_one_made_last(store):
    state = State(store)
    for run in (("steps", 3), ("steps", 1), ("steps", 2, "no samples"), ("creep", 1), ("creep", 5), ("creep", 1)):
        state.save_scan(ScanRun("shop", *run))
    assert [(run.scan, run.as_of) for run in state.scans.latest()] == [("creep", 1), ("steps", 2)]
    assert state.scans.last_judged("shop") == {"creep": 1, "steps": 1}
    state.scans.forget_before("shop", 4)
    assert [state.scans.judged_times("shop", scan, 0, 9) for scan in ("creep", "steps")] == [[1, 5], []]


@pytest.mark.parametrize("frame", ['größe_100% "a/b" \\ (c.py)', "f" * 60_000], ids=["marks", "long"])
def test_a_regression_is_found_by_any_frame(store, frame):
    regressions = State(store).regressions
    regressions.save([REGRESSION, replace(REGRESSION, id="odd", merged={frame: 0.1})])
    assert [regression.id for regression in regressions.about("shop", frame)] == ["odd"]
