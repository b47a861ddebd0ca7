"""Scans, checks and comparisons of waits and memory, from the store to what is printed."""

import json
from dataclasses import replace

import pytest

from perfsift.core import waits
from perfsift.core.units import format_time
from perfsift.ingest.folded import write_folded
from tests import waiting_shop as shop
from tests.waiting_shop import BESIDE, BLOCKED, LOCKED, QUERIED, QUOTED, Release

SEQUENTIAL = Release("order", {QUOTED: 60, BESIDE: 0})
RENAMED = Release("cart", {QUERIED: 0, (shop.CART, shop.VIEW, shop.FETCH, *shop.READ): 10})
LEAK = Release("remember", grows=lambda _: 0.5)


def scanned(run, *times):
    for time in times or [shop.END]:
        run("scan", "--as-of", format_time(time))
    return json.loads(run("report", "--all", "--format", "json"))["regressions"]


@pytest.mark.parametrize(
    ("release", "function", "size", "unit", "note"),
    [
        (SEQUENTIAL, "order", 40, "ms/request", "one after another"),
        (replace(SEQUENTIAL, is_counted=False), "order", 400, "ms/s", "one after another"),
        (Release("restock", {LOCKED: 25}), "reserve", 20, "ms/request", ""),
        (Release("audit", {BLOCKED: 10, QUERIED: 14, QUOTED: 24}), "audit", 10, "ms/request", "blocks the event loop"),
        (LEAK, "remember", 30, "MB/h", ""),
        (replace(LEAK, cpu=0.02), "remember", 30, "MB/h", "its share of the CPU fell from 20"),
    ],
    ids=["sequential", "uncounted", "lock", "blocking", "leak", "memory for CPU"],
)
def test_a_regression_gets_one_report_with_its_function_size_and_commit(
    stored, run, release, function, size, unit, note
):
    revisions = stored(release)
    [found] = scanned(run, shop.END - 300, shop.END)
    assert (found["subroutine"], found["unit"], found["causes"][0]["id"]) == (function, unit, revisions[1])
    assert found["after"] - found["before"] == pytest.approx(size, rel=0.2)
    assert found["started"] == format_time(shop.BEGAN)
    assert note in " ".join(found["notes"])


@pytest.mark.parametrize(
    "release",
    [
        RENAMED,
        Release("order", traffic=2),
        Release("order", traffic=0.4),
        Release("order", traffic=2, is_counted=False),
        Release(waits={LOCKED: 15}, traffic=2),
        Release(waits={QUERIED: 20, (waits.CORE,): 20}),
        replace(LEAK, grows=lambda age: 20 * 0.5**age),
        replace(LEAK, grows=lambda age: 3 * 0.93**age),
        replace(LEAK, keeps=False),
    ],
    ids=["renamed", "busier", "quieter", "uncounted", "queueing", "starved", "warm-up", "cache", "churn"],
)
def test_what_is_harmless_gets_none(stored, run, release):
    stored(release)
    assert scanned(run) == []
    assert [scan["problem"] for scan in json.loads(run("report", "--format", "json"))["scans"]] == [None]


def test_a_slow_dependency_blames_no_commit_and_recovers(stored, run, tmp_path):
    stored(Release(waits={QUERIED: 30}, is_fixed_at=100))
    (tmp_path / "pipeline.yaml").write_text(shop.SETTINGS.replace("20m", "6m"))
    [found] = scanned(run, shop.BEGAN + 900)
    assert (found["subroutine"], found["causes"], found["labels"]) == ("query", [], {"endpoint": "GET /cart"})
    assert "nothing was released" in found["no_cause"]
    assert [found["status"] for found in scanned(run)] == ["recovered"]


@pytest.mark.parametrize("release", [SEQUENTIAL, replace(LEAK, cpu=0.2)], ids=["sequential", "leak"])
def test_a_release_that_is_slow_to_start_is_still_the_cause(stored, run, release):
    revisions = stored(replace(release, is_counted=False, starts_for=6))
    [found] = scanned(run)
    assert (found["subroutine"], found["causes"][0]["id"]) == (release.edits, revisions[1])


def test_a_slow_database_is_one_report_whoever_waits_for_it(stored, run):
    taxed = (shop.ORDERS, shop.ORDER, shop.TAX, *shop.READ)
    in_a_task_of_its_own = ("Connection.close (asyncpg/connection.py)", waits.AWAIT)
    stored(Release(waits={QUERIED: 30, taxed: 45, in_a_task_of_its_own: 200}))
    [found] = scanned(run, shop.END - 300, shop.END)
    assert (found["subroutine"], found["causes"]) == ("query", [])


def test_every_output_speaks_in_its_unit(stored, run):
    before, after = stored(SEQUENTIAL)
    scanned(run)
    phrase = "ms of waiting for each POST /orders"
    for words in (["report"], ["report", "--format", "markdown"], ["explain", "--service", "shop", "order"]):
        assert phrase in (output := " ".join(run(*words).split()))
        assert "CPU" not in output
    page = run("report", "--format", "html")
    assert phrase in page
    assert "[awaiting]" in page
    for words in (["diff", "--type", "wait", before, after], ["check", "--as-of", format_time(shop.END)]):
        assert phrase in run(*words, "--fail-on-regression", status=3)
        [found] = json.loads(run(*words, "--format", "json"))["differences"]
        assert (found["subroutine"], found["cost"]["per_request"]) == ("order", pytest.approx(0.04, rel=0.2))
    assert f"{';'.join(QUOTED)} " in run("export", "--service", "shop", "--type", "wait")


@pytest.mark.parametrize(
    ("release", "verdict"),
    [(RENAMED, "fine"), (LEAK, "slower"), (replace(LEAK, grows=lambda age: 2 * (age < 15), cpu=0.2), "fine")],
    ids=["renamed", "leak", "full cache"],
)
def test_a_check_tells_a_leak_and_lets_a_renaming_and_a_full_cache_pass(stored, run, release, verdict):
    stored(release)
    assert json.loads(run("check", "--as-of", format_time(shop.END), "--format", "json"))["verdict"] == verdict


def test_a_check_names_a_config_change_that_came_with_the_release(stored, run, tmp_path):
    stored(Release("remember", {QUOTED: 60, BESIDE: 0}))
    flag = {"time": format_time(shop.BEGAN), "kind": "config", "id": "serial", "title": "Quote an order serially"}
    (tmp_path / "changes.jsonl").write_text(json.dumps(flag))
    (tmp_path / "pipeline.yaml").write_text(shop.SETTINGS + "    changes: changes.jsonl\n")
    [found] = json.loads(run("check", "--as-of", format_time(shop.END), "--format", "json"))["differences"]
    assert found["causes"][0]["id"] == "serial"


def test_a_check_of_a_type_that_is_not_recorded_says_so(stored, run):
    stored(SEQUENTIAL)
    assert "no `memory` profiles" in run("check", "--type", "memory", "--as-of", format_time(shop.END))


def test_two_recordings_show_calls_that_were_made_sequential(run, tmp_path):
    for name, changes in (("a", {}), ("b", SEQUENTIAL.waits)):
        with (tmp_path / name).open("w") as file:
            write_folded({stack: 10**5 * ms for stack, ms in (shop.MILLISECONDS | changes).items() if ms}, file)
    output = run("diff", "--type", "wait", "a", "b", "--fail-on-regression", status=3)
    assert "+4.00 s of waiting in all" in output
    assert "1 regression" in output
    assert "No significant differences" in run("diff", "--type", "wait", "a", "a")
