"""Whole scans in which the labels or the records of deploys are wrong or missing."""

import json

import pytest

from perfsift.core.units import format_time
from perfsift.state import State
from perfsift.store import Store

STEP = 352
GUILTY = ["Sort the rows"]


def switch(old, new):
    return lambda bin: [(new, 1, True) if bin >= STEP else (old, 1, False)]


@pytest.mark.parametrize("case", ["behind", "before all", "ahead", "future", "straggler", "slow host", "lone label"])
def test_stray_samples_do_not_date_a_deploy(shop, case):
    middle = shop.commit("Tidy", 50, **{"tidy.py": "x = 1\n"})
    new, future = shop.slow_down(), shop.commit("Later", STEP - 1, "sorted(rows)[0]")
    usual = switch(middle, new)
    fleet = {
        "straggler": lambda bin: [*usual(bin), *[(shop.old, 0.05, False)] * (bin % 100 > 45)],
        "slow host": lambda bin: [*usual(bin), *[(new, 0.2, False)] * (STEP - 288 <= bin < STEP)],
        "lone label": switch("", ""),
    }.get(case, usual)
    strays = {
        "behind": [(STEP - 288, new)],
        "before all": [(-500, new)],
        "ahead": [(STEP + 1, middle), (900, middle)],
        "future": [(200, future), (STEP, future)],
        "lone label": [(100, middle)],
    }.get(case, ())
    if case == "lone label":
        shop.checkout.git("reset", "-q", "--hard", new)
    shop.ingest(fleet, strays)
    assert shop.causes() == GUILTY


@pytest.mark.parametrize(
    ("case", "has_labels"),
    [(case, False) for case in ("missed", "stop", "begin late", "begin with it", "mistyped", "too early", "too late")]
    + [("missed", True), ("too early", True)],
)
def test_wrong_records_do_not_hide_the_cause(shop, case, has_labels):
    new, later = shop.slow_down(STEP - 20), shop.commit("Later", STEP + 10, **{"later.py": "x = 1\n"})
    records = {
        "missed": [(0, shop.old), (STEP + 20, later)],
        "stop": [(0, shop.old)],
        "begin late": [(STEP + 20, later)],
        "begin with it": [(STEP, new)],
        "mistyped": [(0, shop.old), (STEP, "x" + new)],
        "too early": [(0, shop.old), (10, new)],
        "too late": [(0, shop.old), (STEP + 30, new)],
    }[case]
    shop.settings(shop.checkout.path, records)
    shop.ingest(switch(shop.old, new) if has_labels else None)
    assert shop.causes() == GUILTY


def test_a_record_that_the_labels_refute_blames_nothing(shop):
    new, never_ran = shop.slow_down(), shop.commit("Later", STEP - 1, "sorted(rows)[0]")
    shop.settings(shop.checkout.path, [(0, shop.old), (STEP, never_ran)])
    shop.ingest(switch(shop.old, new))
    assert shop.causes() == GUILTY


def test_a_commit_that_the_labels_show_not_to_run_is_not_blamed(shop):
    shop.slow_down()
    shop.ingest(switch(shop.old, shop.old))
    assert shop.causes() == []
    assert f"the revision {shop.old!r} is said to have run" in " ".join(shop.run("report").split())


@pytest.mark.parametrize("name", ["main-{}", "{}-dirty", "sha_{}", "1.1+g{}.d20231114", "1.1", "shop:v1.1", "v2.0"])
def test_a_build_is_known_by_the_commit_or_tag_in_its_name(checkout, name):
    old, new = checkout.commit("a", 10), checkout.commit("b", 20)
    for tag in ("v1.1", "2.0"):
        checkout.git("tag", tag)
    checkout.commit("c", 30)
    assert checkout.story({15: old, 9000: name.format(new[:7])}) == [("b", 9000, True)]


@pytest.mark.parametrize("label", ["main", "HEAD", "latest", "stale", "v1", "release"])
def test_commit_times_serve_for_a_label_that_moves(shop, label):
    shop.checkout.git("tag", "stale")
    shop.checkout.git("switch", "-qc", "release")
    shop.slow_down()
    shop.checkout.git("tag", "latest")
    shop.checkout.git("tag", "v1")
    shop.checkout.git("switch", "-q", *(["main"] if label == "release" else ["-C", "main"]))
    shop.ingest(switch(label, label))
    assert shop.causes() == GUILTY


def test_a_record_that_names_a_branch_dates_the_commits_made_days_before(shop):
    shop.slow_down(5)
    shop.settings(shop.checkout.path, [(0, "main"), (STEP, "main")])
    shop.ingest()
    assert shop.causes() == GUILTY


@pytest.mark.parametrize("clock", [-50_000, 50_000])
def test_a_commit_with_a_wrong_date_counts_from_its_neighbours(shop, clock):
    shop.commit("Tidy", STEP - 5, **{"tidy.py": "x = 1\n"})
    shop.slow_down(clock)
    for later in (2, 1):
        shop.commit("Tidy more", STEP - later, **{"tidy.py": f"x = -{later}\n"})
    shop.ingest()
    assert shop.causes()[:1] == GUILTY


def test_a_detached_work_tree_without_a_remote_follows_main(shop):
    shop.checkout.git("worktree", "add", "-q", "--detach", shop.folder / "tree")
    shop.slow_down()
    shop.settings(shop.folder / "tree")
    shop.ingest()
    assert shop.causes() == GUILTY


def test_the_report_names_a_revision_that_the_repository_lacks(shop):
    shop.ingest(switch(shop.old, "abc1234"))
    assert "lacks the deployed revision 'abc1234'" in shop.scan()["no_cause"]


def test_the_diff_of_a_rollback_is_reversed(shop):
    slow, fast = shop.slow_down(-1), shop.commit("Speed up", 5, "max(rows)")
    shop.ingest(lambda bin: [(fast, 1, False) if 10 <= bin < STEP else (slow, 1, bin >= STEP)])
    assert shop.causes() == ["Rolled back: Speed up"]
    [regression] = State(Store(shop.folder / "store")).regressions.all()
    assert "--- a/work.py\n+++ b/work.py\n" in regression.causes[0].diff
    assert regression.causes[0].diff.endswith("-    return max(rows)\n+    return sorted(rows)[-1]")


def test_a_commit_that_triage_names_is_reversed_if_a_rollback_took_it_out(shop):
    slow = shop.slow_down(-1)
    named, fast = shop.commit("Tidy", 4, **{"tidy.py": "x = 1\n"}), shop.commit("Speed up", 5, "max(rows)")
    shop.ingest(lambda bin: [(fast, 1, False) if 10 <= bin < STEP else (slow, 1, bin >= STEP)])
    shop.run("triage", shop.scan()["id"], "--cause", named)
    cause = shop.scan()["causes"][0]
    assert (cause["title"], cause["time"]) == ("Rolled back: Tidy", format_time(shop.time(STEP)))
    assert cause["diff"].endswith("\n-x = 1")


def test_a_commit_is_not_blamed_forwards_after_its_rollback(shop):
    new = shop.commit("Try another way", STEP - 40, "min(rows)")
    shop.settings(shop.checkout.path, [(0, shop.old), (STEP - 39, new), (STEP - 36, shop.old)])
    shop.ingest()
    assert "Try another way" not in shop.causes()


def test_benchmarks_that_go_back_to_an_older_revision_name_what_was_taken_out(shop):
    fast = shop.commit("Speed up", 5, "rows[0]")
    rows = [f"{shop.time(run)},{fast if run < 20 else shop.old},{1 + run % 3 / 100 + (run >= 20)}" for run in range(40)]
    (shop.folder / "runs.csv").write_text("\n".join(["time,commit,digest_s", *rows]))
    printed = shop.run("analyze", "runs.csv", "--repo", "repo", "--order-by", "time", "--format", "json")
    assert "Rolled back: Speed up" in printed


@pytest.mark.parametrize("is_new_code", [False, True])
def test_a_withdrawn_canary_recovers(shop, is_new_code):
    new = shop.slow_down()
    canary, usual = [(shop.old, 0.9, False), (new, 0.1, True)], [(shop.old, 1, False)]
    shop.ingest(lambda bin: canary if STEP <= bin < 400 else usual, end=450, is_new_code=is_new_code)
    assert shop.causes() == GUILTY
    ended = shop.scan(450)
    assert (ended["status"], ended["fix"]["title"]) == ("recovered", "Rolled back: Sort the rows")


def test_a_metric_says_why_it_has_no_cause_and_gets_one_when_the_record_comes(shop):
    rows = [f"{shop.time(bin)},{100 + bin * 7 % 5 / 4 + 30 * (bin >= STEP)}" for bin in range(420)]
    (shop.folder / "metrics.csv").write_text("\n".join(["time,latency", *rows]))
    settings = json.loads((shop.folder / "pipeline.yaml").read_text())
    settings["services"]["shop"]["metrics"] = [{"name": "latency", "table": "metrics.csv"}]
    (shop.folder / "pipeline.yaml").write_text(json.dumps(settings))
    assert shop.scan()["no_cause"].startswith("no commit or config change is known to have arrived")
    flag = {"time": shop.time(STEP), "kind": "config", "id": "flag-7", "title": "Turn on tracing"}
    (shop.folder / "changes.jsonl").write_text(json.dumps(flag))
    later = shop.scan(420)
    assert ([cause["id"] for cause in later["causes"]], later["no_cause"]) == (["flag-7"], None)
