"""The kinds of change that releases of real libraries have shown, each planted in a simulated fleet."""

from dataclasses import replace

import pytest

from perfsift.core.budget import Budget
from perfsift.core.findings import Candidate
from perfsift.core.units import HOUR
from perfsift.detect.calltree.decisions import control_false_discoveries
from perfsift.report.contents import interval
from perfsift.sim import score
from perfsift.store.reading import Span


@pytest.fixture(params=["whole", "pooled"])
def either_way(request, monkeypatch):
    if request.param == "pooled":
        monkeypatch.setattr(Span, "fits", lambda *_: False)
        monkeypatch.setattr(Budget, "pools", lambda *_: 600)


@pytest.mark.parametrize(
    "event", ["restructured", "beside_refactoring", "spread_thin", "with_side_effect", "more_garbage"]
)
def test_one_cause_gets_one_report_of_its_whole_size(trial, either_way, event):
    fleet = trial(event)
    [planted] = fleet.planted
    [found] = fleet.scan(planted.start + 8 * HOUR)["regressions"]
    scores = score(fleet.planted, [found])
    assert (scores.recall, scores.cause_first) == (1, 1)
    assert found["after"] - found["before"] == pytest.approx(planted.size, rel=0.3)


def test_cost_that_only_changes_its_place_is_not_reported(trial, either_way):
    fleet = trial("collector_moves", "moved_in_two_commits")
    for planted in fleet.planted:
        assert fleet.scan(planted.start + 8 * HOUR)["regressions"] == []


def test_a_rise_whose_interval_includes_zero_is_rejected():
    rises = [Candidate("f (a.py)", 0, 0, 0.01, 0.02, error, p_value=1e-12) for error in (0.004, 0.006)]
    assert [rise.standing for rise in control_false_discoveries(rises, 100, 0, 0.05)] == [True, False]


def test_what_is_left_of_a_regression_can_be_told_from_zero(shop):
    vague = replace(shop.regression, error=shop.regression.size / 5)
    assert vague.with_left(0.6).size == pytest.approx(0.6 * vague.size)
    assert interval(vague.with_left(0.1))[0] > 0
