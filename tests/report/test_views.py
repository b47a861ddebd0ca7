from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.findings import Trace, Verdict
from perfsift.core.model import Bins
from perfsift.report.charts import share_chart, trace_chart
from perfsift.report.flames import Suspect, flame_of
from tests.records import make_regression

COUNTS = st.dictionaries(
    st.lists(st.sampled_from("abc"), min_size=1, max_size=5).map(tuple), st.integers(1, 999), min_size=1
)


def by_path(flame, values):
    paths = [()]
    for parent, frame in zip(flame.parent[1:], flame.frame[1:], strict=True):
        paths.append((*paths[parent], flame.frames[frame]))
    return dict(zip(paths, values, strict=True))


@settings(derandomize=True, deadline=None, database=None)
@given(COUNTS, COUNTS)
def test_a_node_has_the_samples_of_the_stacks_through_it(after, before):
    flame = flame_of(after, before, "b")
    for counts, values, scale in ((after, flame.after, 1), (before, flame.before, flame.weight)):
        slow = Counter()
        for stack, count in counts.items():
            slow.update({stack[:depth]: count * scale for depth in range(len(stack) + 1)})
        assert {path: value for path, value in by_path(flame, values).items() if value} == pytest.approx(slow)
    assert flame.before[0] == pytest.approx(flame.after[0])


def test_a_cut_graph_keeps_the_subroutine_however_small_and_deep():
    deep = ("main", *map(str, range(1500)), "tiny")
    flame = flame_of({("main", f"f{n}"): 1000 for n in range(5000)} | {deep: 1}, focus="tiny", most_nodes=2000)
    assert (len(flame.parent), flame.is_complete, by_path(flame, flame.after)[deep]) == (2000, False, 1)


def test_a_change_in_traffic_does_not_hide_a_regression():
    before = {("main", page, f"f{n}"): 10_000 for page in ("cart", "search") for n in range(10)}
    after = {stack: count // 2 if "cart" in stack else count for stack, count in before.items()}
    after["main", "cart", "f0"] += 500
    plain, fair = flame_of(after, before), flame_of(after, before, changed=[Suspect("f0")])
    assert by_path(plain, np.subtract(plain.after, plain.before))["main", "cart", "f0"] < 0
    changes = by_path(fair, np.subtract(fair.after, fair.before))
    assert {path: change for path, change in changes.items() if len(path) == 3 and change} == {
        ("main", "cart", "f0"): 500
    }


def test_a_handlers_callees_tell_its_traffic_when_its_own_code_changed():
    before = {("main", page, f"f{n}"): 10_000 for page in ("cart", "search") for n in range(10)} | {
        ("main", "cart"): 8000
    }
    after = {stack: count // 2 if "cart" in stack else count for stack, count in before.items()} | {
        ("main", "cart"): 4500
    }
    flame = flame_of(after, before, changed=[Suspect("cart", ())])
    assert by_path(flame, np.subtract(flame.after, flame.before))["main", "cart"] == 500


def test_a_gap_is_no_zero_and_a_zero_has_an_upper_bound():
    chart = share_chart(Bins(np.array([0, 10, 50]), np.full(3, 100.0), 10), np.array([10.0, 0, 10]), np.zeros(3))
    assert chart.x.tolist() == [0, 10, 20, 50]
    assert chart.lines[0].values == pytest.approx([0.1, 0, np.nan, 0.1], nan_ok=True)
    assert (chart.band.low[0], chart.band.high[0], chart.band.high[1]) == pytest.approx((0.055, 0.174, 0.037), abs=1e-3)


def test_the_level_of_a_creep_rises_from_its_start_to_its_end():
    trace = Trace(tuple(range(9)), tuple(np.array([1, 1, 1, 1.5, 2, 2.5, 3, 3, 3]) / 100))
    creep = make_regression("", "", "", "f", 3, 6, 9, 0.11, 0.128, 0, is_gradual=True, trace=trace)
    for line in trace_chart(creep, "", "").lines:
        assert line.values == pytest.approx([0.11, 0.11, 0.11, 0.1145, 0.119, 0.1235, 0.128, 0.128, 0.128])


def test_a_nightly_jobs_chart_has_its_levels_while_it_runs():
    trace = Trace(tuple(range(48)), ((0,) * 10 + (0.1, 0.1)) * 2 + ((0.12, 0.12) + (0,) * 10) * 2)
    values = (
        trace_chart(make_regression("", "", "", "f", 24, 24, 48, 0.2, 0.22, 0, trace=trace), "", "").lines[0].values
    )
    assert values[np.isfinite(values)] == pytest.approx([0.2] * 4 + [0.22] * 4)


def test_cost_that_only_moved_there_is_on_both_sides_of_the_chart():
    moved = Verdict("cost-shift", True, "", {"gain": 0.05, "net": 0.01})
    trace = Trace(tuple(range(16)), (0.001, 0.003) * 4 + (0.051, 0.053) * 4)
    chart = trace_chart(
        make_regression("", "", "", "f", 8, 8, 16, 0.06, 0.07, 0, trace=trace, verdicts=(moved,)), "", ""
    )
    assert chart.lines[0].values == pytest.approx([0.059, 0.061] * 4 + [0.069, 0.071] * 4)


@pytest.mark.parametrize("reported", [(0.1, 0.2), (0, 0.01), (0.19, 0.2), (0.5, 0.99)])
def test_a_reports_flame_graph_has_its_figures_over_all_paths(reported):
    before = {("main", page, f"f{n}"): 10_000 for page in ("cart", "search") for n in range(10)}
    after = before | {("main", "cart", "f0"): 30_000}
    flame = flame_of(after, before, "f0", [Suspect("f0")], reported=reported)
    for values, whole, share in zip(
        (flame.before, flame.after), (flame.whole, flame.whole_after), reported, strict=True
    ):
        assert sum(count for path, count in by_path(flame, values).items() if "f0" in path) == pytest.approx(
            share * whole
        )
        assert values[0] == pytest.approx(whole)


def test_a_later_scans_series_continues_a_trace_on_its_scale():
    trace = Trace((0, 1, 2), (1, 2, 2))
    assert trace.then(Trace((1, 2, 3), (4, 4, 2))) == Trace((0, 1, 2, 3), (1, 2, 2, 1))
    assert trace.then(Trace()) == trace


@pytest.mark.parametrize("reported", [(0.06, 0.08), (0.02, 0.2), (0.1, 0.11)])
def test_scaling_to_a_report_keeps_what_the_samples_say_of_the_callees(reported):
    before = {("main", f"f{n}"): 10_000 for n in range(16)} | {("main", "f"): 6000, ("main", "f", "tax"): 4000}
    after = before | {("main", "f", "sorted"): 2500}
    flame = flame_of(after, before, "f", [Suspect("f", ["sorted"])], reported=reported)
    old, new, change = (dict(zip(flame.frame, one, strict=True)) for one in (flame.before, flame.after, flame.change))
    whole, tax, added = map(flame.frames.index, ("f", "tax", "sorted"))
    assert (old[tax] / old[whole], new[tax] / new[whole], old[added]) == pytest.approx((0.4, 0.32, 0))
    assert (change[tax], change[added]) == (0, 2500)


def test_cost_that_only_moved_there_does_not_swell_an_unchanged_callee():
    before = {("main", "rest"): 80_000, ("main", "giver"): 10_000, ("main", "f", "tax"): 10_000}
    after = {("main", "rest"): 80_000, ("main", "f"): 12_000, ("main", "f", "tax"): 10_000}
    flame = flame_of(after, before, "f", [Suspect("f", []), Suspect("giver")], reported=(0.2, 0.22), moved=0.1)
    tax = flame.frame.index(flame.frames.index("tax"))
    assert flame.before[tax] / flame.whole == pytest.approx(0.1)
