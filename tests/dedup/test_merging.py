from dataclasses import replace

import numpy as np
import pytest

from perfsift.config.scans import MergeRule
from perfsift.core.causes import Cause
from perfsift.core.findings import Candidate, Growth, Trace
from perfsift.core.units import DAY, HOUR
from perfsift.dedup.groups import by_importance
from perfsift.dedup.pairwise import merge_pairwise
from perfsift.dedup.same_regression import merge_repeats
from perfsift.dedup.som import grid_size, som_clusters
from tests.records import make_regression

T = 100 * DAY


def rise(name, started=T, size=0.01, before=0.01, cause=None, stack=None):
    times = T + 600 * np.arange(-40, 40)
    return Candidate(
        *(name, started, started, before, before + size),
        trace=Trace(tuple(times), tuple(before + size * (times >= started))),
        growth=(Growth(stack or (name,), 0, size),),
        causes=(Cause(cause, "commit", "", 0.9, 1, "", started),) if cause else (),
    )


def reported(one, **more):
    fields = {"causes": one.causes, "growth": one.growth, "trace": one.trace} | more
    return make_regression(
        "id1", "shop", "steps", one.subroutine, one.started, one.settled, T + DAY, 0, 0.01, 0, **fields
    )


def standing(candidates):
    return {one.subroutine: tuple(one.merged) for one in candidates if one.standing}


@pytest.mark.parametrize(
    ("later", "same"),
    [
        pytest.param(rise("f", T + HOUR), True, id="an overlapping scan"),
        pytest.param(rise("f", T + 5 * HOUR, cause="a"), True, id="the fleet after its canary"),
        pytest.param(replace(rise("f", T - DAY), settled=T + DAY), True, id="a wider view"),
        pytest.param(rise("f", T + 5 * HOUR, cause="b"), False, id="another commit"),
        pytest.param(rise("f", T + 3 * DAY), False, id="days later"),
        pytest.param(rise("g"), False, id="another subroutine"),
    ],
)
def test_a_repeat_is_known_by_subroutine_time_and_cause(later, same):
    judged = merge_repeats(later, [reported(rise("f", cause="a"))], 2 * HOUR)
    assert (judged.regression_id, judged.standing) == (("id1", False) if same else (None, True))


def test_the_grid_has_the_papers_size():
    assert [grid_size(n) for n in (1, 2, 16, 17, 10_000)] == [1, 2, 2, 3, 10]


def test_the_map_keeps_different_regressions_apart_and_repeats_itself():
    carts = [rise(f"Cart.step{n} (shop/cart.py)", cause="a") for n in range(6)]
    feeds = [rise(f"render_feed{n} (web/feed.py)", T + 4 * HOUR, cause="b") for n in range(6)]
    clusters = som_clusters(carts + feeds)
    assert all(len({one.started for one in cluster}) == 1 for cluster in clusters)
    assert clusters == som_clusters(carts + feeds)
    assert len(clusters) <= 4


def test_the_narrow_subroutine_is_more_important_than_its_callers():
    assert (
        by_importance([rise("main", before=0.9), rise("leaf", before=0.001), rise("mid", before=0.2)])[0].subroutine
        == "leaf"
    )


@pytest.mark.parametrize(
    ("rule", "wanted"),
    [
        ({"cause": 0.5}, {"load_a": ("g",), "load_b": (), "late": ()}),
        ({"stacks": 0.5}, {"load_a": ("load_b",), "g": (), "late": ()}),
        ({"name": 0.7, "correlation": 0.9}, {"load_a": ("load_b",), "g": (), "late": ()}),
        ({"correlation": 0.9}, {"load_a": ("g", "load_b"), "late": ()}),
    ],
)
def test_pairwise_merging_follows_the_rules(rule, wanted):
    candidates = [
        rise("load_a", size=0.04, cause="a", stack=("x",)),
        rise("load_b", size=0.03, stack=("x",)),
        rise("g", size=0.02, cause="a"),
        rise("late", T + 5 * HOUR, cause="a", stack=("x",)),
    ]
    merged = merge_pairwise(candidates, [], [MergeRule(**rule)], HOUR)
    assert (standing(merged), len(merged)) == (wanted, 4)


def test_pairwise_merging_reaches_back_to_earlier_scans():
    [merged] = merge_pairwise([rise("g", cause="a")], [reported(rise("f", cause="a"))], [MergeRule(cause=0.5)], HOUR)
    assert (merged.rejection.stage, merged.regression_id) == ("pairwise", "id1")
