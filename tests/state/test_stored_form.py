"""Pins what is stored. If a test here fails after a rename, change the mapping in `documents`, not the test."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import pytest
from sqlalchemy.dialects import postgresql
from sqlalchemy.schema import CreateTable

from perfsift.core.causes import Cause, GrownLine, Listed, Proof, Release
from perfsift.core.costs import Cost
from perfsift.core.findings import Growth, Trace, Verdict
from perfsift.core.measure import Measure
from perfsift.core.releases import EndpointChange, ReleaseCheck, ReleaseDifference, Served
from perfsift.core.runs import ScanRun
from perfsift.regressions.life import Baseline, Life, Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Action
from perfsift.state import State, documents, schema
from perfsift.store import Store

FORMAT_1 = Path(__file__).parents[1] / "store/format-1"
PINNED = json.loads(Path(__file__).with_name("stored_form.json").read_text())

CAUSE = Cause("c1", "commit", "Sum twice", 0.9, 0.8, "It changes f.", 90, "team", ("a.py",), "+x", True, True)
CAUSE = replace(CAUSE, proof=Proof("make bench", 0.2, 0.1, 0.3, 0.15, 2.5, 4))
METRIC = Regression("latency", 1, 2, 3.0, 4.0, id="m", service="shop", scan="steps", life=Life(5))
RECORDS = {
    "REGRESSION": Regression(
        *("f (a.py)", 100, 200, 0.1, 0.2, 0.01),
        id="abc",
        service="shop",
        scan="steps",
        labels={"host": "a"},
        measure=Measure("benchmark", "rate", "ops", True),
        part="call",
        callee="g",
        merged={"h": 0.05},
        dilution=1.2,
        is_gradual=True,
        trace=Trace((1, 2), (0.1, 0.2)),
        growth=(Growth(("main", "f"), 0.1, 0.2),),
        verdicts=(Verdict("threshold", True, "large", {"size": 0.1, "from": "g"}),),
        causes=(CAUSE,),
        no_cause="none",
        notes=("It blocks.",),
        cost=Cost(1.5, 0.002, "GET /", 30.0, "EUR"),
        deploy=Release("c2", "c0", 90, (Listed("c1", "Sum twice", "team"),), 2),
        library="json",
        lines=(GrownLine("f (a.py)", "src/a.py", 3, "g()", 0.01, 0.02, True),),
        life=Life(900, Status.MERGED, 950, CAUSE, "def", Baseline(0.1, 1, 2, 0.11, 0.2, ("heir",)), 0.5, (920,)),
        metrics=(METRIC,),
    ),
    "CHECK": ReleaseCheck(
        service="shop",
        revision="c2",
        started=100,
        as_of=400,
        type="wait",
        control="c0",
        verdict="slower",
        reason="why",
        differences=(
            ReleaseDifference(
                *("slower", "f (a.py)", 0.1, 0.2, 0.01, "call", "g", 0.05, ("h",), 0.3),
                cost=Cost(1.5, 0.002, "GET /", 30.0, "EUR"),
                causes=(CAUSE,),
                notes=("It blocks.",),
                unit="ms/request",
                scale=40.0,
                regression="abc",
            ),
        ),
        samples=(900, 300),
        share=0.1,
        warm_up=30,
        smallest=0.01,
        smallest_in_heaviest=0.02,
        ruled_out=0.12,
        even=1.01,
        per_request=(0.004, 0.005),
        endpoints=(EndpointChange("GET /", Served(90, 0.004, 0.02, 0.01), Served(30, 0.005, 0.03, 0.02)),),
        commits=(Listed("c1", "Sum twice", "team"),),
        ended=500,
        is_rolled_back=True,
    ),
    "RUN": ScanRun(
        "shop", "steps", 900, "a problem", ("a note",), 3, 2, {"went-away": 1}, 0.001, True, True, ("wait",)
    ),
    "ACTION": Action(900, "ci", "duplicate", "def", "team", "PERF-1", "c1", "Seen", 0.1, CAUSE, ("c2",)),
}


def unset(record):
    """Yields the names of the fields, at any depth, that have their defaults."""
    for field in fields(record):
        value = getattr(record, field.name)
        if not value or value == field.default:
            yield field.name
        elif field.name != "metrics" and is_dataclass(inner := value[0] if isinstance(value, tuple) else value):
            yield from unset(inner)


def layout(store):
    with closing(sqlite3.connect(store.root / "state.sqlite")) as connection:
        rows = connection.execute("SELECT name, sql FROM sqlite_master WHERE name NOT LIKE '%alembic%'").fetchall()
    return {name: " ".join(sql.split()) for name, sql in rows if sql}


@pytest.mark.parametrize("name", RECORDS)
def test_each_field_is_stored_under_its_pinned_key(name):
    document, record = getattr(documents, name), RECORDS[name]
    elsewhere = (
        {"growth", "lines", "times", "values"} if name == "CHECK" else set()
    )  # a difference's regression has them
    assert set(unset(record)) == elsewhere, "give the new field a value here, and a key in `documents`"
    assert json.loads(document.dump(record)) == PINNED[name]
    assert document.load(json.dumps(PINNED[name])) == record


def test_a_document_without_a_later_key_gets_its_default():
    stored = {key: value for key, value in PINNED["RUN"].items() if key != "is_coarse"}
    assert documents.RUN.load(json.dumps(stored)) == replace(RECORDS["RUN"], is_coarse=False)


def test_a_new_state_and_a_migrated_one_have_the_pinned_tables(tmp_path):
    for store in (Store(tmp_path / "new"), Store(shutil.copytree(FORMAT_1, tmp_path / "old"))):
        State(store).save_scan(RECORDS["RUN"])
        assert layout(store) == PINNED["tables"]


def test_the_tables_compile_for_postgresql():
    sql = str(CreateTable(schema.history_trials).compile(dialect=postgresql.dialect()))
    assert "number BIGSERIAL" in sql
    assert "folder BYTEA" in sql


def test_the_metrics_inside_a_regression_of_format_1_keep_their_measure(tmp_path):
    root = shutil.copytree(FORMAT_1, tmp_path / "old")
    with closing(sqlite3.connect(root / "state.sqlite")) as connection, connection:
        record = json.loads(connection.execute("SELECT record FROM regressions").fetchone()[0])
        metric = record | {"id": "m", "kind": "metric", "metric": "rate", "unit": "1/s", "higher_is_better": True}
        connection.execute("UPDATE regressions SET record = ?", [json.dumps(record | {"metrics": [metric]})])
    [regression] = State(Store(root)).regressions.all()
    assert (regression.measure.type, regression.metrics[0].measure) == ("cpu", Measure("metric", "rate", "1/s", True))


def test_several_processes_can_meet_a_state_of_format_1_at_once(tmp_path):
    root = Store(shutil.copytree(FORMAT_1, tmp_path / "old")).root
    code = "import sys, pathlib; from perfsift.state import *; state = State(Store(pathlib.Path(sys.argv[1])))\n"
    code += "print(flush=True); input(); state.save_scan(ScanRun('new', sys.argv[2], 1))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        writers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", code, root, scan], **pipes)) for scan in "ab"
        ]
        for writer in writers:
            writer.stdout.readline()
        for writer in writers:
            writer.stdin.write(b"\n")
            writer.stdin.close()
    assert [writer.returncode for writer in writers] == [0, 0]
    assert [run.scan for run in State(Store(root)).scans.latest()] == ["a", "b", "steps"]
