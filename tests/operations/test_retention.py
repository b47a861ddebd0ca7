"""What becomes of old samples, and of a store whose disk fills."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.config.file import load_config
from perfsift.config.storage import Retention
from perfsift.core.errors import StoreError
from perfsift.core.measure import COST_TYPES, PROFILE_TYPES
from perfsift.core.model import Profile
from perfsift.core.resident import READINGS
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.queries.cases import gather_cases
from perfsift.queries.exploring import explore
from perfsift.server.app import make_app
from perfsift.state import State
from perfsift.store import Store, Written
from perfsift.store.catalog import Catalog
from perfsift.store.pruning import PRUNED, Pruning
from perfsift.store.reading import Span
from perfsift.store.selecting import senders
from perfsift.store.selections import Selection
from perfsift.store.usage import note_size, size_and_growth
from tests.daemons import ROOT
from tests.scanned_shop import END, SLOWER, START, scan
from tests.store.test_compaction import copies_after_each_step
from tests.store.test_migration import OLD

T, BIN = 20_000 * DAY, 600
EVERYTHING = Pruning(2**40)


def long_tailed(time, **details):
    """`rare` has a tenth of the samples, on paths that are each too light to stay."""
    random = np.random.default_rng(time)
    counts = {(time + 7, ("main", "view")): 2000, (time + 9, ("main", "view", "hot")): 2500}
    counts |= {(time + 8, ("main", f"a{a}", f"b{b}", "rare")): 1 for a, b in random.integers(400, size=(500, 2))}
    return Profile.from_counts(counts, labels={"host": "x"}, origin=str(time), **details)


def series(store, type="cpu"):
    span = Span.of(store.files("shop", type), 0, 2**33, BIN, with_pruned=True)
    block = span.series()
    rows = zip(block.subroutines, block.callers, block.inclusive.tolist(), block.own.tolist(), strict=True)
    return span.bins.times.tolist(), span.bins.totals.tolist(), list(rows)


def pruned_days(store, type="cpu"):
    return [(part.first - T) // DAY for part in Catalog.of(store.files("shop", type)).parts() if part.is_pruned]


def sampled(store, days, type="cpu", **details):
    store.write("shop", [Profile.from_counts({(T + day * DAY, ("a",)): 9 for day in days}, type=type, **details)], BIN)


def scanned(state, days, scan="steps", **details):
    for day in days:
        state.save_scan(ScanRun("shop", scan, T + day * DAY, **details))


@pytest.mark.parametrize("type", ["cpu", "wait", "heap"])
def test_pruning_keeps_every_series_and_the_heavy_paths_and_knows_repeats(tmp_path, type):
    store, profiles = Store(tmp_path), [long_tailed(T + BIN * bin, type=type) for bin in (5, 1, 2, 9)]
    for batch in (profiles[:2], profiles[2:]):
        store.write("shop", batch, BIN)
    before, whole = series(store, type), store.merged("shop", type=type)
    done = store.compact("shop", prunings={type: EVERYTHING})
    assert (done.pruned, done.parts_after, series(store, type)) == (2, 1, before)
    merged = store.merged("shop", type=type)
    assert (merged["main", "view"], merged["main", "view", "hot"]) == (8000, 10_000)
    assert (sum(merged.values()), len(merged) < len(whole) / 50) == (sum(whole.values()), True)
    assert ("main", PRUNED) in merged
    assert store.write("shop", profiles, BIN) == Written(0, sum(whole.values()))
    files = store.files("shop", type)
    assert (senders(files, 0, 2**33), Selection.of_span(files, 0, 2**33).parts) == ([], [])


def test_a_kill_after_any_step_of_pruning_leaves_every_sample_once(tmp_path, monkeypatch):
    store, pruning = Store(tmp_path / "store"), {"cpu": Pruning(2**40, [(T + BIN, T + 2 * BIN)])}
    store.write("shop", [long_tailed(T + BIN * bin) for bin in range(3)], BIN)
    before, spared = series(store), store.merged("shop", T + BIN, T + 2 * BIN)
    with copies_after_each_step(store, monkeypatch) as copies:
        store.compact("shop", prunings=pruning)
    assert len(copies) > 10
    for copy in copies:
        copy.compact("shop", prunings=pruning)
        assert (series(copy), copy.merged("shop", T + BIN, T + 2 * BIN)) == (before, spared)
        assert copy.compact("shop", prunings=pruning).pruned == 0


def test_by_default_only_what_scans_have_read_and_left_behind_is_pruned(perfsift):
    store = (state := State.of(Config())).store
    store.write("shop", [long_tailed(T + day * DAY, revision=f"r{day}") for day in (0, 20, 40, 50, 60, 72)], BIN)
    assert "pruned" not in perfsift("compact").out
    for day, problem in {5: "", 15: "", 25: "it failed", 35: "", 45: "", 55: "", 65: "", 75: ""}.items():
        state.save_scan(ScanRun("shop", "steps", T + day * DAY, problem))
    Path("pipeline.yaml").write_text("retention: {prune_after: never}")
    assert "pruned" not in perfsift("compact").out
    Path("pipeline.yaml").unlink()
    spots = explore(Config(), "shop", "rare", T, T + 80 * DAY).hotspots
    assert perfsift("compact").out == "shop: 6 parts, now 6; 2 pruned\n"
    assert pruned_days(store) == [0, 40]

    seen = explore(Config(), "shop", "rare", T, T + 80 * DAY)
    assert (seen.hotspots, bool(seen.chart)) == (spots, True)
    assert "are pruned, and cannot be compared" in perfsift("diff", "r40", "r72").err
    assert perfsift("check", "--service", "shop", "--revision", "r60", "--fail-on-regression").status == 8
    assert "as they are pruned" in perfsift("scan", "--as-of", format_time(T + 41 * DAY)).err
    assert "end in [pruned]" in perfsift("export", "--service", "shop").err
    assert perfsift("export", "--service", "shop", "--from", format_time(T + 41 * DAY)).err == ""
    assert "are forgotten, as that time is pruned" in perfsift("explain", "--service", "shop", "rare").out
    client = TestClient(make_app(Config()), base_url="http://localhost")
    assert "are forgotten, as that time is pruned" in client.get("/explore?service=shop&subroutine=rare").text
    assert "needs are pruned" in perfsift("check", "--service", "shop", "--revision", "r50").out
    assert [perfsift(*words).status for words in (["verify"], ["backup", "copy"], ["verify", "copy"])] == [0, 0, 0]


@pytest.mark.parametrize(("last_run", "kept_from"), [(None, 30), (80, 40), (100, 50)])
def test_a_long_scan_that_is_behind_keeps_what_it_will_catch_up_with(perfsift, last_run, kept_from):
    scans = "[{name: steps}, {name: long, kind: long-term, history: 30d, analysis: 10d, extended: 0}]"
    Path("pipeline.yaml").write_text(f"services: {{shop: {{scans: {scans}}}}}")
    sampled((state := State.of(load_config())).store, range(0, 100, 2))
    scanned(state, range(5, 101, 5))
    scanned(state, range(10, (last_run or 0) + 1, 10), "long")
    assert perfsift("compact").status == 0
    assert pruned_days(state.store) == list(range(0, kept_from, 2))


def test_a_replay_that_is_under_way_keeps_its_history(perfsift):
    sampled((state := State.of(Config())).store, range(0, 100, 2))
    scanned(state, [100])
    assert "pruned" not in perfsift("compact").out
    scanned(state, range(5, 41, 5))
    perfsift("compact")
    assert pruned_days(state.store) == list(range(0, 30, 2))  # the next run reads from day 30
    scanned(state, range(45, 100, 5))
    perfsift("compact")
    assert pruned_days(state.store) == list(range(0, 78, 2))


@pytest.mark.parametrize("type", [type for type in PROFILE_TYPES if type != "cpu"])
def test_a_type_that_is_imported_later_is_not_pruned_until_it_is_scanned(perfsift, type):
    sampled(store := (state := State.of(Config())).store, range(0, 40, 2))
    scanned(state, range(5, 41, 5))
    sampled(store, range(0, 40, 2), type)
    perfsift("compact")
    assert (pruned_days(store), pruned_days(store, type)) == (old := list(range(0, 18, 2)), [])
    scanned(state, range(5, 41, 5), types=("cpu", type))
    perfsift("compact")
    assert pruned_days(store, type) == (old if type in COST_TYPES else [])


@pytest.mark.parametrize("age", ["auto", "20d"])
def test_a_release_is_checked_against_the_start_of_a_control_that_ran_for_months(perfsift, age):
    """Each revision grows alike while it is young. Without the control's start, that would be a leak."""

    def run(revision, start, growth):
        times, details = range(start, start + HOUR, 60), {"revision": revision, "period_ns": 10**7}
        amounts = {"cpu": {("main",): 6000}, "memory": {("main", "load"): growth}}
        amounts["resident"] = {("1",): 10**9, ("1", READINGS): 1}
        for type, own in amounts.items():
            counts = {(time, stack): amount for time in times for stack, amount in own.items()}
            state.store.write("shop", [Profile.from_counts(counts, type=type, **details)], BIN)

    def check():
        return perfsift("check", "--service", "shop", "--type", "memory").out

    Path("pipeline.yaml").write_text(f"retention: {{prune_after: {age}}}")
    state = State.of(Config())
    for day, growth in {0: 10**7, 10: 1, 20: 1, 59: 1}.items():
        run("v1", T + day * DAY, growth)
    scanned(state, range(5, 61, 5), types=("cpu", "memory"))
    perfsift("compact")
    run("v2", T + 59 * DAY + HOUR, 10**7)
    perfsift("compact")
    assert (pruned_days(state.store, "memory"), "is fine" in check()) == ([10, 20], True)
    state.store.compact("shop", prunings={"memory": Pruning(T + 10 * DAY)})
    assert "needs are pruned" in check()


def test_a_replay_over_pruned_time_changes_nothing(perfsift, shop):
    shop.state.save_scan(ScanRun("shop", "steps", END + 30 * DAY))
    assert "pruned" in perfsift("compact").out
    before = shop.state.regressions.all(), shop.state.scans.latest(), shop.state.scans.judged_runs("shop", 0, 2**33)
    replayed = perfsift("scan", "--replay-from", format_time(END - 2 * HOUR), "--as-of", format_time(END))
    assert "what it found then stands" in replayed.out
    after = shop.state.regressions.all(), shop.state.scans.latest(), shop.state.scans.judged_runs("shop", 0, 2**33)
    assert after == before


def test_a_scan_notes_the_types_that_it_had_to_read(shop):
    for type, time in {"wait": END - HOUR, "heap": START - 9 * DAY}.items():
        shop.store.write("shop", [long_tailed(time, type=type)], BIN)
    scan(shop.config, END)
    assert [run.types for run in shop.state.scans.latest()] == [("cpu", "wait")]


def test_a_regression_keeps_its_page(perfsift, shop):
    shop.store.write("shop", [long_tailed(time) for time in (START + DAY, SLOWER - HOUR, SLOWER + HOUR)], BIN)
    [before], around = gather_cases(shop.config, [shop.regression]), (SLOWER - 6 * HOUR, SLOWER + 6 * HOUR)
    stacks = shop.store.merged("shop", *around)
    shop.state.save_scan(ScanRun("shop", "steps", END + 30 * DAY))
    assert "pruned" in perfsift("compact").out
    [after] = gather_cases(shop.config, [shop.regression])
    assert (after.sampled, after.periods, shop.store.merged("shop", *around)) == (
        before.sampled,
        before.periods,
        stacks,
    )
    assert any(PRUNED in stack for stack in shop.store.merged("shop"))
    assert shop.state.scans.rejections("shop") == []


def test_an_upgraded_store_and_its_backup_lose_nothing_until_the_owner_says_so(perfsift):
    shutil.copytree(OLD, "store")
    state = State.of(Config())
    state.store.write("aged", [long_tailed(T)], BIN)
    for day in (5, 50):
        state.save_scan(ScanRun("aged", "steps", T + day * DAY))
    assert "pruned" not in perfsift("compact").out
    assert perfsift("backup", "copy").status == 0
    Path("pipeline.yaml").write_text("store: new")
    assert perfsift("restore", "copy").status == 0
    assert "pruned" not in perfsift("compact").out
    Path("pipeline.yaml").write_text("store: new\nretention: {prune_after: auto}")
    assert "aged: 1 part, now 1; 1 pruned" in perfsift("compact").out


@pytest.mark.parametrize(("age", "words"), [("2d", "Give at least 11d"), ("off", "auto, never"), ("6m", "180d")])
def test_a_wrong_age_prunes_nothing(perfsift, age, words):
    (store := Store.of(Config())).write("shop", [long_tailed(T)], BIN)
    Path("pipeline.yaml").write_text(f"retention: {{prune_after: {age}}}")
    outcome = perfsift("compact")
    assert (outcome.status, words in outcome.err, pruned_days(store)) == (5, True, [])


def test_thinning_leaves_a_heaps_readings_apart(tmp_path):
    store = Store(tmp_path)
    store.write("shop", [Profile.from_counts({(T + at, ("a",)): 9 for at in (0, 60)}, type="heap")], BIN)
    assert store.compact("shop", Retention(thin_after="1d"), T + 9 * DAY).thinned == 0


def test_growth_is_the_mean_at_first_and_then_that_of_the_last_days(tmp_path):
    (store := Store(tmp_path)).write("shop", [long_tailed(T)], BIN)
    assert size_and_growth(store, T + 2 * DAY, may_measure=False) is None
    size, growth = size_and_growth(store, T + 2 * DAY, may_measure=True)
    assert growth == pytest.approx(size / 2, 0.001)
    for day in range(2, 20):
        (tmp_path / "more").write_bytes(bytes(5000 * day))
        note_size(store, T + day * DAY)
    assert size_and_growth(store, T + 19 * DAY, may_measure=False)[1] == pytest.approx(5000, 0.01)


def test_health_warns_before_the_disk_is_full(shop, monkeypatch):
    client = TestClient(make_app(shop.config), base_url="http://localhost")
    growth = client.get("/api/v1/health").json()["store"]["bytes_per_day"]
    monkeypatch.setattr("perfsift.queries.health.free_bytes", lambda _: round(5 * growth))
    health = client.get("/api/v1/health").json()
    assert health["store"]["days_left"] == pytest.approx(5, 0.05)
    assert "will be full in about 5 days" in health["warnings"][-1]
    assert "Days left" in client.get("/health").text


def on_a_full_disk(folder, retention):
    """Runs in a namespace of its own."""
    from perfsift.cli import main

    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder], check=True)
    Path("pipeline.yaml").write_text(json.dumps({"store": folder, "retention": json.loads(retention)}))
    state = State(store := Store(Path(folder)))
    store.write("shop", [long_tailed(T + day * DAY + bin * BIN) for day in range(0, 8, 2) for bin in range(8)], BIN)
    store.write("shop", [replace(long_tailed(4 * 10**9), revision="new")], BIN)
    for day in (9, 50):
        state.save_scan(ScanRun("shop", "steps", T + day * DAY))
    Path(folder, "ballast").write_bytes(bytes(shutil.disk_usage(folder).free))
    with pytest.raises(StoreError, match=r"disk is full.*perfsift compact"):
        state.save_scan(ScanRun("shop", "steps", T))
    assert [main(words) for words in (["report"], ["export", "--service", "shop"], ["verify"], ["compact"])] == [0] * 4
    assert shutil.disk_usage(folder).free > 65_536
    assert (main(["verify"]), len(pruned_days(store))) == (0, 0 if "drop" in retention else 4)


@pytest.mark.parametrize("retention", ["{}", '{"drop_after": "30d"}'])
def test_a_full_disk_is_read_and_compaction_frees_it(tmp_path, tool, retention):
    private, disk = [tool("unshare"), "--mount"], tmp_path / "disk"
    disk.mkdir()
    if subprocess.run([*private, "mount", "-t", "tmpfs", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("this user may not mount a small file system")
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import {__name__} as m; m.on_a_full_disk(*sys.argv[1:])"
    subprocess.run([*private, sys.executable, "-c", script, disk, retention], cwd=tmp_path, check=True)
