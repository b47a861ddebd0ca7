"""Regressions that come down bit by bit, after their start has left the scan's windows."""

import numpy as np
import pytest

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import HOUR
from perfsift.queries.cases import gather_cases
from perfsift.report.as_json import regression_json
from perfsift.report.words import sentence
from perfsift.state import State
from perfsift.store import Store
from tests.scanned_shop import START, TOTAL, scan

SETTINGS = """
executor: local
services:
  shop:
    bin: 30m
    scans: [{name: steps, threshold: 0.05%, every: 2h, history: 1d, analysis: 4h, extended: 6h}]
"""
HEIR = "cart_0 (shop/app.py)"
SLOWER, END = 40, 168  # in hours, as all times here


def steps(*changes, first=1):
    return lambda hour: [first, *(level for since, level in changes if hour >= since)][-1]


def followed(folder, left, traffic, moved=lambda hour: 0, every=12, end=END):
    """The first regression of `Cart.total`, of which `left(hour)` remains while its endpoint has `traffic(hour)`.

    Its neighbour has taken over `moved(hour)` of it.
    """
    random, counts = np.random.default_rng(1), {}
    for hour in np.arange(0, end, 0.5):
        for view, busy in (("cart (shop/app.py)", traffic(hour)), ("search (shop/app.py)", 1)):
            rates = {f"{view[:4]}_{n} (shop/app.py)": 2400 + 270 * n for n in range(8)}
            if view.startswith("cart"):
                rates[TOTAL] = 1800 + 900 * left(hour) * (hour >= SLOWER)
                rates[HEIR] += 900 * moved(hour)
            for frame, rate in rates.items():
                counts[START + int(hour * HOUR), ("main (shop/app.py)", view, frame)] = int(random.poisson(busy * rate))
    (folder / "pipeline.yaml").write_text(SETTINGS)
    config = load_config(folder / "pipeline.yaml")
    Store.of(config).write("shop", [Profile.from_counts(counts)], 1800)
    for hour in range(SLOWER + 8, end + 1, every):
        scan(config, START + hour * HOUR)
    return next(one for one in State.of(config).regressions.all() if one.subroutine == TOTAL)


@pytest.mark.parametrize(
    ("left", "traffic", "between"),
    [
        pytest.param(steps((70, 0.5), (130, 0)), steps(), (129, 131), id="two steps"),
        pytest.param(steps((70, 0.7), (110, 0.4), (150, 0)), steps(), (149, 151), id="three steps"),
        pytest.param(lambda hour: np.interp(hour, [60, 150], [1, 0]), steps(), (115, 150), id="gradually"),
        pytest.param(steps((70, 0.5), (150, 0)), steps((100, 0.4)), (149, 151), id="two steps, less traffic"),
    ],
)
def test_a_regression_recovers_when_the_last_of_it_goes(tmp_path, left, traffic, between):
    regression = followed(tmp_path, left, traffic)
    assert regression.status == "recovered"
    assert between[0] <= (regression.life.recovered - START) / HOUR <= between[1]


@pytest.mark.parametrize(
    ("left", "traffic"),
    [
        pytest.param(steps((70, 0.75), (130, 0.45)), steps(), id="two small steps"),
        pytest.param(steps(), steps((100, 0.5)), id="less traffic"),
        pytest.param(steps((140, 0.5)), steps((90, 0.5)), id="half, and less traffic"),
        pytest.param(steps((140, 0.5)), steps((90, 4)), id="half, and more traffic"),
        pytest.param(steps((70, 0.5), (100, 1), (145, 0.5)), steps(), id="the same half twice"),
    ],
)
def test_a_regression_stays_open_while_much_of_it_is_left(tmp_path, left, traffic):
    regression = followed(tmp_path, left, traffic)
    assert (regression.status, regression.life.left) == ("open", pytest.approx(left(END), abs=0.08))


@pytest.mark.parametrize(
    ("left", "moved"),
    [
        pytest.param(steps((70, 0.5), (120, 0)), steps((70, 0.5), first=0), id="moved, then fixed"),
        pytest.param(steps((70, 0.5), (120, 0)), steps((120, 0.5), first=0), id="fixed, then moved"),
        pytest.param(steps((70, 0)), steps((70, 0.5), first=0), id="at once"),
        pytest.param(steps((70, 0)), steps((70, 1), (120, 0.5), first=0), id="moved whole, and half fixed there"),
    ],
)
def test_the_half_that_only_moved_is_left(tmp_path, left, moved):
    regression = followed(tmp_path, left, steps(), moved)
    assert (regression.status, regression.life.left) == ("open", pytest.approx(0.5, abs=0.08))
    assert "moved to cart_0 still counts" in sentence(regression)


def test_cost_that_moves_slowly_is_all_left(tmp_path):
    left = lambda hour: np.interp(hour, [50, 140], [1, 0])  # noqa: E731
    regression = followed(tmp_path, left, steps(), lambda hour: 1 - left(hour))
    assert (regression.status, regression.life.left) == ("open", pytest.approx(1, abs=0.2))


def test_it_recovers_when_moved_cost_is_fixed_in_its_new_place(tmp_path):
    regression = followed(tmp_path, steps((70, 0)), steps(), steps((70, 1), (130, 0), first=0))
    assert (regression.status, regression.life.recovered) == ("recovered", pytest.approx(START + 130 * HOUR, abs=HOUR))


def test_a_return_too_slow_to_show_in_any_window_is_a_recovery(tmp_path):
    regression = followed(tmp_path, lambda hour: np.interp(hour, [50, 550], [1, 0]), steps(), every=22, end=500)
    assert (regression.status, regression.life.fix, regression.life.left) == ("recovered", None, 1)
    assert 380 <= (regression.life.recovered - START) / HOUR <= 480


def test_a_regression_that_comes_back_after_its_recovery_is_reported_again(tmp_path):
    followed(tmp_path, steps((54, 0), (67, 1)), steps(), every=4, end=80)
    first, second = State.of(load_config(tmp_path / "pipeline.yaml")).regressions.all()
    assert (first.status, second.status, second.started) == ("recovered", "open", START + 67 * HOUR)


def test_a_partial_fix_lowers_the_figures_of_the_text_the_chart_and_the_flame(tmp_path):
    regression = followed(tmp_path, steps((70, 0.5)), steps(), end=100)
    whole = 900 / (2 * sum(2400 + 270 * n for n in range(8)) + 1800)
    shown = regression_json(regression).as_dict()
    assert shown["after"] - shown["before"] == pytest.approx(whole / 2, rel=0.15)
    assert shown["peak"] - shown["before"] == pytest.approx(whole, rel=0.1)
    assert sum(path["after"] - path["before"] for path in shown["paths"]) == pytest.approx(regression.size)
    assert "began to come down on 4 Mar 2026, 22:00 UTC" in sentence(regression)
    [case] = gather_cases(load_config(tmp_path / "pipeline.yaml"), [regression])
    series, level = (line.values for line in case.charts[0].lines)
    assert (level[0], np.nanmax(level), level[-1]) == pytest.approx((shown["before"], shown["peak"], shown["after"]))
    assert series[-12:].mean() == pytest.approx(regression.after, abs=whole / 10)
    assert case.periods[1][0] == START + 70 * HOUR
    assert not case.is_scaled_far
    config = load_config(tmp_path / "pipeline.yaml")
    scan(config, START + (SLOWER + 10) * HOUR)  # a look at the past
    [again] = State.of(config).regressions.all()
    assert (again.life.left, again.trace.times[-1]) == (regression.life.left, regression.trace.times[-1])
