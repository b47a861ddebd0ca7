"""Whole scans of small simulated fleets, against what was planted."""

import pytest

from perfsift.core.budget import Budget
from perfsift.core.units import HOUR, parse_time
from perfsift.sim import score
from perfsift.store.reading import Span


def scores_of(trial, report):
    return score(trial.planted, report["regressions"])


def test_each_regression_gets_one_report_with_its_cause_and_look_alikes_get_none(trial):
    regressions = "more_calls", "config_change", "moved_and_added", "crowded_release", "slow_rollout", "fixed_later"
    fleet = trial(*regressions, "extracted", "renamed", "spike", "daily_peak", "more_traffic", "large_optimisation")
    report = fleet.scan()
    scores = scores_of(fleet, report)
    assert (scores.misses, scores.false_reports, scores.wrong_causes, len(scores.found)) == ([], [], [], 8)

    entries = {one["subroutine"]: one for one in report["regressions"]}
    for planted, found in scores.found:
        entry = entries[found.subroutine]
        assert entry["after"] - entry["before"] == pytest.approx(planted.size, rel=0.5)
        assert (entry["status"], entry["fix"] and entry["fix"]["id"]) == (
            "recovered" if planted.fix else "open",
            planted.fix,
        )


@pytest.mark.parametrize("event", ["nightly_job", "new_call", "beside_dip"])
def test_a_regression_that_hides_well_is_found(trial, event):
    fleet = trial(event)
    [planted] = fleet.planted
    scores = scores_of(fleet, fleet.scan(planted.complete + 10 * HOUR, planted.start))
    assert (scores.recall, scores.precision, scores.cause_first) == (1, 1, 1)


def test_a_service_whose_stacks_do_not_fit_is_judged_from_pools(trial, monkeypatch):
    monkeypatch.setattr("perfsift.store.series._ROWS_AT_ONCE", 50)
    fleet = trial("own_code", "new_callee", "extracted")
    whole = fleet.scan(fleet.fleet.end, None)
    for state in fleet.store.root.glob("state*"):
        state.unlink()
    monkeypatch.setattr(Span, "fits", lambda *_: False)
    monkeypatch.setattr(Budget, "pools", lambda *_: 120)
    assert [run["series"] for run in fleet.scan(fleet.fleet.end, None)["scans"]] == [
        run["series"] for run in whole["scans"]
    ]
    for planted in (event for event in fleet.planted if event.size):
        report = fleet.scan_after(planted)
    scores = scores_of(fleet, report)
    assert (scores.recall, scores.precision, scores.cause_first) == (1, 1, 1)


def test_an_id_outlives_later_scans_and_the_recovery(trial):
    fleet = trial("fixed_later")
    [planted] = fleet.planted
    [first] = fleet.scan_after(planted)["regressions"]
    [later] = fleet.scan(planted.recovered + 10 * HOUR, planted.start + 9 * HOUR)["regressions"]
    assert (first["status"], later["status"], later["id"]) == ("open", "recovered", first["id"])
    assert parse_time(later["recovered"]) == pytest.approx(planted.recovered, abs=HOUR)


@pytest.mark.parametrize("releases", ["labels", "commits"])
def test_the_cause_is_named_without_deploy_records(trial, releases):
    fleet = trial("own_code", releases=releases)
    scores = scores_of(fleet, fleet.scan_after(fleet.planted[0]))
    assert (scores.recall, scores.precision, scores.cause_first) == (1, 1, 1)


@pytest.mark.parametrize(("event", "stage"), [("moved_to_sibling", "cost-shift"), ("more_traffic", "traffic")])
def test_a_stage_that_is_skipped_lets_its_look_alike_through(trial, event, stage):
    fleet = trial(event)
    start = fleet.planted[0].start
    assert fleet.scan(start + 8 * HOUR)["regressions"] == []
    fleet.set(skip=(stage,))
    assert fleet.scan(start + 8 * HOUR)["regressions"]


def test_the_papers_stages_alone_find_a_step_and_its_commit(trial):
    fleet = trial("own_code")
    fleet.set(method="fbdetect")
    scores = scores_of(fleet, fleet.scan_after(fleet.planted[0]))
    assert (scores.recall, scores.cause_in_top_three) == (1, 1)
