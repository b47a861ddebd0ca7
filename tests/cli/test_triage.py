import json
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from perfsift.core.units import HOUR
from perfsift.operations.triaging import record
from perfsift.regressions.triage import Action, Precision, Triage
from tests.scanned_shop import END, samples, scan


def reported(perfsift, *flags):
    return json.loads(perfsift("report", "--format", "json", *flags).out)["regressions"]


def with_copies(shop, *ids):
    shop.state.regressions.save([replace(shop.regression, id=id) for id in ids])


def test_an_acknowledged_regression_stays_open_with_its_record(perfsift, shop):
    flags = "--mark", "acknowledged", "--assign", "cart team", "--ticket", "SHOP-1", "--note", "On it\n\x1b[2J"
    done = perfsift("triage", shop.id[:6], *flags, "--by", "ops")
    assert "ops acknowledged it, assigned it to cart team, linked SHOP-1\n    On it\n    \\x1b[2J" in done.out
    perfsift("triage", shop.id, "--assign", "", "--ticket", "SHOP-1", "--by", "ops")
    perfsift("triage", shop.id, "--mark", "acknowledged")  # changes nothing, so it leaves no entry
    [entry] = reported(perfsift)
    assert (entry["status"], entry["triage"]["assignee"], entry["triage"]["ticket"]) == ("open", None, "SHOP-1")
    assert [sorted(one) for one in entry["triage"]["record"]][1:] == [["assignee", "by", "note", "time"]]
    assert perfsift("report", "--fail-on-regression").status == 3


@pytest.mark.parametrize("mark", ["fixed", "expected", "false"])
def test_a_verdict_closes_it_and_later_scans_leave_it_closed(perfsift, shop, mark):
    perfsift("triage", shop.id, "--mark", mark)
    shop.store.write("shop", [samples(END, END + 2 * HOUR)], 600)
    assert scan(shop.config, END + 2 * HOUR) == []
    assert perfsift("report", "--fail-on-regression").status == 0
    assert [(one["id"], one["status"]) for one in reported(perfsift, "--all")] == [(shop.id, mark)]
    perfsift("triage", shop.id, "--mark", "open")
    assert [one["status"] for one in reported(perfsift)] == ["open"]


@pytest.mark.parametrize(("mark", "news"), [("fixed", ["fixed"]), ("false", [])])
def test_only_the_recovery_of_a_real_regression_is_news(perfsift, shop, mark, news):
    perfsift("triage", shop.id, "--mark", mark)
    shop.store.write("shop", [samples(END, END + 8 * HOUR, extra=0)], 600)
    assert [one.status for one in scan(shop.config, END + 8 * HOUR)] == news
    assert reported(perfsift, "--all")[0]["recovered"]


def test_a_rise_after_a_fix_is_a_new_regression_to_scans(shop):
    fixed = Triage().then(Action(END, mark="fixed", size=shop.regression.size))
    assert (fixed.for_scans(shop.regression).life.recovered, fixed.for_scans(shop.regression).status) == (END, "open")


def test_a_verdict_lapses_when_the_regression_doubles(perfsift, shop):
    perfsift("triage", shop.id, "--mark", "expected")
    shop.state.regressions.save([replace(shop.regression, after=shop.regression.before + 2.1 * shop.regression.size)])
    assert "more than doubled" in perfsift("triage", shop.id).out
    assert len(reported(perfsift)) == 1
    perfsift("triage", shop.id, "--mark", "expected")
    assert reported(perfsift) == []


def test_a_corrected_cause_comes_first_and_outlasts_scans(perfsift, shop):
    perfsift("triage", shop.id, "--cause", shop.first[:8])
    shop.store.write("shop", [samples(END, END + HOUR)], 600)
    scan(shop.config, END + HOUR)
    first, second, *_ = reported(perfsift)[0]["causes"]
    assert (first["id"], first["title"], second["id"]) == (shop.first, "Open the shop", shop.guilty)
    assert "+class Cart:" in first["diff"]
    for cause, ids in [(shop.other, [shop.other]), ("flag-7", ["flag-7"]), ("none", []), ("", [shop.guilty])]:
        perfsift("triage", shop.id, "--cause", cause)
        assert [one["id"] for one in reported(perfsift)[0]["causes"][:1]] == ids


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["ffff"], "no regression has the id"),
        (["aaaa"], "2 regressions' ids begin"),
        (["--mark", "false"], "no regression to change"),
        (["aaaa1", "--mark", "duplicate"], "needs its original"),
        (["aaaa1", "--duplicate-of", "aaaa1"], "duplicate of itself"),
        (["aaaa1", "--duplicate-of", "aaaa2"], "duplicate of itself"),
        (["aaaa1", "--mark", "fixed", "--duplicate-of", "aaaa2"], "is no duplicate"),
        (["aaaa1", "--cause=--output=x"], "there is no change named"),
        (["aaaa1", "--note", "x" * 10_001], "over 10,000 characters"),
        (["--service", "nope"], "no service named"),
        (["--export-labels", "labels"], "no verdicts to export"),
    ],
)
def test_a_mistake_is_explained_and_records_nothing(perfsift, shop, words, complaint):
    with_copies(shop, "aaaa1", "aaaa2")
    assert perfsift("triage", "aaaa2", "--duplicate-of", "aaaa1").status == 0
    done = perfsift("triage", *words)
    assert (done.status in (4, 8), complaint in done.err) == (True, True), done.err
    assert list(shop.state.triage.read()) == ["aaaa2"]


def test_verdicts_give_a_precision_and_labels_that_evaluate_reads(perfsift, shop):
    with_copies(shop, "aaaa1", "aaaa2")
    perfsift("triage", shop.id, "--mark", "fixed")
    perfsift("triage", "aaaa1", "--mark", "false")
    assert perfsift("triage", "--export-labels", "verdicts").out.startswith("Precision is 50%")
    row = shop.regression.trace.times.index(shop.regression.started)
    assert json.loads(Path("verdicts/labels.json").read_text()) == {f"{shop.id}.csv": [row], "aaaa1.csv": []}
    assert perfsift("evaluate", "verdicts", "--method", "default").status == 0


def test_the_interval_of_precision_is_wilsons():
    assert Precision(10, {"fixed": 8, "expected": 0, "false": 2}, 0).interval == pytest.approx((0.490, 0.943), abs=1e-3)


def test_people_who_triage_at_once_lose_nothing(shop):
    actions = [Action(END, note=str(number)) for number in range(8)]
    threads = [threading.Thread(target=record, args=(shop.config, shop.id, action)) for action in actions]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert sorted(one.note for one in shop.state.triage.read()[shop.id].actions) == list("01234567")
