"""What the server's checks make of a release, and what becomes of its regression."""

import json
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from fastapi.testclient import TestClient

from perfsift.config import Service
from perfsift.core.causes import Touch
from perfsift.core.git import Git
from perfsift.core.model import Change, Edit
from perfsift.core.units import format_time
from perfsift.detect.release.blocks import Blocks, Observed
from perfsift.detect.release.verdict import Rules, judge_release
from perfsift.regressions.life import Status
from perfsift.report.words import sentence
from perfsift.scan.releases.checking import code_of
from perfsift.scan.releases.due import has_work
from perfsift.server.app import make_app
from tests.daemons import eventually, mock_server, start
from tests.released_shop import SEARCH, SETTINGS, TOTAL
from tests.scanned_shop import MARKUP, scan

__all__ = ["start"]


def verdicts(released):
    return [check.verdict for check in released.state.releases.of("shop")]


def test_a_slow_release_is_reported_with_its_cost_and_commit_and_a_scan_confirms_it_under_the_same_id(released):
    released.run(30, released.first)
    released.run(70, released.harmless)
    assert (released.follow(), verdicts(released)) == ([], ["fine"])
    deployed = released.now
    released.run(1, released.slower)
    assert (released.follow(), verdicts(released)) == ([], ["fine", "undecided"])
    released.run(1, released.slower)
    [warning] = released.follow()
    assert (warning.subroutine, warning.status, warning.started) == (TOTAL, Status.WARNING, deployed)
    assert warning.causes[0].title == f"Count again {MARKUP}"  # it changed a constant in another file
    assert (warning.deploy.revision, warning.deploy.count) == (released.slower, 2)
    cost = warning.cost
    assert (cost.per_request, cost.per_second, cost.monthly) == pytest.approx((0.002, 0.4, 10), rel=0.1)
    assert "ms of CPU for each GET /cart" in sentence(warning)
    assert not has_work(released.state, "shop", released.config.service("shop"), released.now)

    released.run(28, released.slower)
    scan(released.config, released.now)
    [confirmed] = released.follow()
    assert (confirmed.id, confirmed.status, confirmed.causes[0].id) == (warning.id, Status.OPEN, warning.causes[0].id)
    assert confirmed.error < warning.error

    released.run(2, released.harmless)
    assert [(one.id, one.status) for one in released.follow()] == [(warning.id, Status.RECOVERED)]


def test_a_release_that_was_fine_stays_so_through_noise_until_something_rises(released, perfsift):
    released.run(10, released.first)
    released.run(3, released.harmless)
    assert (released.follow(), verdicts(released)) == ([], ["fine"])
    assert "No function or endpoint rose by more than 0." in perfsift("check").out
    for speed in (1.8, 1, 1):
        released.run(0.5, released.harmless, dearer={"": speed})
    assert "is undecided" in perfsift("check").out
    assert (released.follow(), verdicts(released)) == ([], ["fine"])
    released.run(10, released.harmless, dearer={TOTAL: 3})
    released.follow()
    assert verdicts(released) != ["fine"]


@pytest.mark.parametrize("remedy", ["first", "fixed"])
def test_a_rollback_or_a_fix_closes_it_at_once(released, remedy):
    released.run(10, released.first)
    released.run(3, released.slower)
    [warning], ended = released.follow(), released.now
    released.run(2, getattr(released, remedy))
    assert has_work(released.state, "shop", released.config.service("shop"), released.now)
    [closed] = released.follow()
    assert (closed.id, closed.status) == (warning.id, Status.RECOVERED)
    assert closed.life.recovered == pytest.approx(ended, abs=15)
    assert released.state.releases.of("shop")[0].is_rolled_back == (remedy == "first")


def test_a_slow_release_that_comes_back_is_reported_again(released):
    released.run(10, released.first)
    for revision in (released.slower, released.first, released.slower):
        released.run(4, revision)
        found = released.follow()
    assert sorted(one.status for one in found) == [Status.RECOVERED, Status.WARNING]


def test_a_later_release_that_keeps_the_slowdown_neither_repeats_nor_closes_it(released):
    released.run(10, released.first)
    released.run(3, released.slower)
    before = released.follow()
    released.run(10, released.fixed, dearer={TOTAL: 2})
    assert (released.follow(), verdicts(released)) == (before, ["slower", "fine"])


@pytest.mark.parametrize("is_rolled_out", [False, True])
def test_a_canary_costs_what_it_would_at_full_roll_out_and_ends_when_it_is_withdrawn(released, is_rolled_out):
    released.run(10, released.first)
    released.run(5, {released.first: 0.9, released.slower: 0.1})
    [canary] = released.follow()
    assert (canary.subroutine, canary.is_canary) == (TOTAL, True)
    assert canary.cost.per_second == pytest.approx(0.4, rel=0.2)
    assert "once the canary is rolled out" in sentence(canary)
    released.run(2, released.slower if is_rolled_out else released.first)
    [later] = released.follow()
    wanted = (Status.WARNING, False) if is_rolled_out else (Status.RECOVERED, True)
    assert (later.id, later.status, later.is_canary) == (canary.id, *wanted)


@pytest.mark.parametrize(
    ("spelling", "share"), [("{:.7}", 1), ("{:.7}", 0.1), ("build-{:.4}", 1)], ids=["short hash", "canary", "tag"]
)
def test_requests_count_though_they_spell_the_revision_otherwise(released, spelling, share):
    released.run(10, released.first, counted_as=spelling.format)
    both = {released.first: 1 - share, released.slower: share}
    released.run(5, both if share < 1 else released.slower, counted_as=spelling.format)
    [warning] = released.follow()
    assert warning.cost.per_request == pytest.approx(0.002, rel=0.2)


def test_an_online_scan_and_a_check_give_one_warning(released, perfsift, tmp_path):
    released.run(60, released.first)
    released.run(6, released.slower)
    [warning] = released.follow()
    (tmp_path / "pipeline.yaml").write_text(SETTINGS.replace("scans: [", "scans: [{name: early, kind: online}, "))
    perfsift("scan", "--as-of", format_time(released.now))
    assert [run.removed.get("same-regression") for run in released.state.scans.latest() if run.scan == "early"] == [1]
    assert [(one.id, one.status) for one in released.follow()] == [(warning.id, Status.WARNING)]


@pytest.mark.parametrize(
    ("change", "status", "differences"),
    [
        ({"busier": {SEARCH: 2}}, 0, []),
        ({"dearer": {SEARCH: 1.3}}, 3, [("slower", SEARCH)]),
        ({"dearer": {SEARCH: 1.3}, "is_counted": False}, 8, [("traffic", SEARCH)]),
        ({"dearer": {"": 1.3}}, 3, [("slower", "[service=shop]")]),
        ({"dearer": {"": 1.3}, "host": "slower-1"}, 8, []),
    ],
)
def test_the_gate_tells_dearer_from_busier_and_from_other_hardware(released, perfsift, change, status, differences):
    released.run(10, released.first, is_counted=change.get("is_counted", True))
    released.run(6, released.harmless, **change)
    got, out, _ = perfsift("check", "--format", "json", "--fail-on-regression")
    assert (got, [(one["kind"], one["subroutine"]) for one in json.loads(out)["differences"]]) == (status, differences)


def test_a_cost_that_fades_is_no_regression(released):
    released.run(10, released.first)
    for quarter in range(16):
        released.run(0.25, released.harmless, dearer={TOTAL: 1 + 0.5 ** (quarter / 4)})
        assert quarter % 4 < 3 or released.follow() == []


def test_a_config_change_that_came_with_the_release_can_be_its_cause(released, perfsift, tmp_path):
    released.run(10, released.first)
    flag = {"time": format_time(released.now), "kind": "config", "id": "total-twice", "title": "Check the total"}
    (tmp_path / "changes.jsonl").write_text(json.dumps(flag))
    (tmp_path / "pipeline.yaml").write_text(SETTINGS + "    changes: changes.jsonl\n")
    released.run(3, released.harmless, dearer={TOTAL: 2})
    [found] = json.loads(perfsift("check", "--format", "json").out)["differences"]
    assert found["causes"][0]["id"] == "total-twice"


def test_a_revision_may_be_the_name_of_a_build(released):
    released.run(5, f"main-{released.harmless[:7]}")
    released.run(3, f"main-{released.slower[:7]}", dearer={TOTAL: 2})
    assert [one.causes[0].title for one in released.follow()] == [f"Count again {MARKUP}"]


def test_a_gate_may_ask_the_server_by_a_tag(released, tmp_path):
    Git.isolated(tmp_path / "repo").run("tag", "v3", released.slower)
    released.run(5, released.first)
    released.run(3, released.slower)
    released.follow()
    site = TestClient(make_app(released.config), base_url="http://localhost")
    answers = [
        site.get("/api/v1/check", params={"service": "shop", "revision": name}).json() for name in ("v3", "v4", "--all")
    ]
    assert [answer["verdict"] for answer in answers] == ["slower", "undecided", "undecided"]


def test_waiting_ends_with_the_verdict(released, perfsift, monkeypatch):
    released.run(5, released.first)
    pauses = []
    clock = SimpleNamespace(time=time.time, monotonic=time.monotonic)
    clock.sleep = lambda _: pauses.append(released.run(1, released.slower))
    monkeypatch.setattr("perfsift.cli.check.time", clock)
    status, out, _ = perfsift("check", "--revision", released.slower[:8], "--wait", "1m", "--fail-on-regression")
    assert (status, len(pauses), "Count again" in out) == (3, 2, True)


@pytest.mark.parametrize(
    ("change", "wanted"),
    [({"busier": {SEARCH: 2}}, []), ({"dearer": {SEARCH: 1.3}}, [SEARCH]), ({"dearer": {"": 1.3}}, ["[service=shop]"])],
)
def test_scans_and_diff_judge_cost_per_request_too(released, perfsift, change, wanted):
    released.run(70, released.first)
    released.run(30, released.harmless, **change)
    found = scan(released.config, released.now)
    assert [one.subroutine for one in found] == wanted
    differences = json.loads(perfsift("diff", released.first, released.harmless, "--format", "json").out)["differences"]
    assert [one["subroutine"] for one in differences] == wanted
    assert [(one.id, one.status) for one in released.follow()] == [(one.id, Status.OPEN) for one in found]
    for one in found:
        assert one.cost.per_request == pytest.approx(0.006, rel=0.1)
        page = TestClient(make_app(released.config), base_url="http://localhost").get(f"/regressions/{one.id}")
        assert (page.status_code, "ms of CPU for each" in page.text) == (200, True)


@pytest.mark.long
def test_a_server_announces_a_slow_release_and_its_rollback(released, start, tmp_path):
    heard, settings = [], "services: {shop: {repo: repo}}\nnotify: {webhook: [{url_env: HOOK}]}"
    (tmp_path / "pipeline.yaml").write_text(settings)
    released.run(10, released.first)
    with mock_server(lambda body: heard.append(json.loads(body)) or (200, "")) as url:
        start("serve", "--port", 0, env={"HOOK": url})
        released.run(3, released.slower)
        eventually(lambda: heard)
        released.run(2, released.first)
        eventually(lambda: heard[1:])
    assert [news["event"] for news in heard] == ["opened", "recovered"]
    assert "because of “Count again" in heard[0]["text"]


def test_a_function_that_the_release_edited_needs_less_evidence():
    def verdict(touches):
        counts = [{("main", f"f{n} (a.py)"): np.full(20, 25.0) for n in range(100)} for _ in range(2)]
        counts[1]["main", "f0 (a.py)"] += 9.75
        sides = [Observed(300 * at, 300 * at + 15 * np.arange(20), own) for at, own in enumerate(counts)]
        code = replace(code_of(Service(), frozenset(["a.py"]), []), touches=lambda _: touches)
        return judge_release(Blocks.of(sides, 15, code.in_repository), code, Rules("all", 0.001, 0.002, 0.1)).verdict

    change = Change("c1", "commit", "Edit f0", 0, files=("a.py",))
    assert (verdict([]), verdict([Touch(change, Edit("f0", "a.py", "changed"), "f0 (a.py)")])) == (
        "undecided",
        "slower",
    )


@pytest.mark.parametrize(("rise", "verdict"), [(0.005, "fine"), (0.012, "undecided")])
def test_a_heavy_function_is_fine_before_its_bound_is_under_the_margin_but_not_if_its_rise_is_over(rise, verdict):
    light = {("main", f"f{n} (a.py)"): np.full(20, 10.0) for n in range(70)}
    counts = [light | {("main", "heavy (a.py)"): np.full(20, 300 + 1000 * added)} for added in (0, rise)]
    sides = [Observed(300 * at, 300 * at + 15 * np.arange(20), own) for at, own in enumerate(counts)]
    code = code_of(Service(), frozenset(["a.py"]), [])
    judgement = judge_release(Blocks.of(sides, 15, code.in_repository), code, Rules("all", 0.005, 0.01, 0.1))
    assert judgement.verdict == verdict
    assert 0.01 < judgement.ruled_out < 0.025


def test_the_functions_that_one_commit_slowed_are_one_regression(released):
    released.run(5, released.harmless)
    released.run(3, released.slower, dearer={TOTAL: 2, "rank (shop/search.py)": 1.5})
    [found], [check] = released.follow(), released.state.releases.of("shop")
    assert (found.subroutine, list(found.merged)) == (TOTAL, ["rank (shop/search.py)"])
    assert [difference.regression for difference in check.slower] == [found.id] * 2


def test_a_neighbours_burst_after_a_release_is_no_even_rise(released):
    released.run(60, released.first)
    released.run(1.5, released.harmless)
    released.run(3.5, released.harmless, dearer={"": 1.25})
    assert released.follow() == []
    assert "as with a busy neighbour" in released.state.releases.of("shop")[0].reason
