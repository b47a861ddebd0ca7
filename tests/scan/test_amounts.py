"""Scans, checks and comparisons of waits and memory, from the store to what is printed."""

import json
from dataclasses import replace

import pytest

from perfsift.cli import main
from perfsift.config.file import load_config
from perfsift.core.units import format_time
from perfsift.ingest.folded import write_folded
from perfsift.store import Store
from tests import waiting_shop as shop
from tests.waiting_shop import BESIDE, BLOCKED, LOCKED, QUERIED, QUOTED, Release

SEQUENTIAL = Release("order", {QUOTED: 60, BESIDE: 0})
RENAMED = Release("cart", {QUERIED: 0, (shop.CART, shop.VIEW, shop.FETCH, *shop.READ): 10})
LEAK = Release("remember", grows=lambda _: 0.5)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(list(words)) == status
        return capsys.readouterr().out

    return run


@pytest.fixture
def stored(tmp_path):
    def store(release):
        (tmp_path / "pipeline.yaml").write_text(shop.SETTINGS)
        revisions, store = shop.repository(tmp_path, release.edits), Store.of(load_config(tmp_path / "pipeline.yaml"))
        for profiles in shop.profiles(release, revisions):
            store.write("shop", profiles, shop.BIN)
        return revisions

    return store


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
        replace(LEAK, grows=lambda age: 20 * 0.5**age),
        replace(LEAK, grows=lambda age: 3 * 0.93**age),
        replace(LEAK, keeps=False),
    ],
    ids=["renamed", "busier", "quieter", "uncounted", "queueing", "warm-up", "cache", "churn"],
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


@pytest.mark.parametrize(("release", "verdict"), [(RENAMED, "fine"), (LEAK, "slower")], ids=["renamed", "leak"])
def test_a_check_tells_a_leak_and_lets_a_renaming_pass(stored, run, release, verdict):
    stored(release)
    assert json.loads(run("check", "--as-of", format_time(shop.END), "--format", "json"))["verdict"] == verdict


def test_two_recordings_show_calls_that_were_made_sequential(run, tmp_path):
    for name, changes in (("a", {}), ("b", SEQUENTIAL.waits)):
        with (tmp_path / name).open("w") as file:
            write_folded({stack: 10**5 * ms for stack, ms in (shop.MILLISECONDS | changes).items() if ms}, file)
    output = run("diff", "--type", "wait", "a", "b", "--fail-on-regression", status=3)
    assert "+4.00 s of waiting in all" in output
    assert "1 regression" in output
    assert "No significant differences" in run("diff", "--type", "wait", "a", "a")
