"""Regressions that come down bit by bit, after their start has left the scan's windows."""

import numpy as np
import pytest

from perfsift.config_file import load_config
from perfsift.model import Profile
from perfsift.store import Store
from perfsift.store.state import State
from perfsift.units import HOUR
from tests.scanned_shop import START, TOTAL, scan

SETTINGS = """
executor: local
services:
  shop:
    bin: 30m
    scans: [{name: steps, threshold: 0.05%, every: 2h, history: 1d, analysis: 4h, extended: 6h}]
"""
SLOWER, END = 40, 168  # in hours, as all times here


def steps(*changes, first=1):
    return lambda hour: [first, *(level for since, level in changes if hour >= since)][-1]


def followed(folder, left, traffic):
    """The first regression of `Cart.total`, of which `left(hour)` remains while its endpoint has `traffic(hour)`."""
    random, counts = np.random.default_rng(1), {}
    for hour in np.arange(0, END, 0.5):
        for view, busy in (("cart (shop/app.py)", traffic(hour)), ("search (shop/app.py)", 1)):
            rates = {f"{view[:4]}_{n} (shop/app.py)": 2400 + 270 * n for n in range(8)}
            if view.startswith("cart"):
                rates[TOTAL] = 1800 + 900 * left(hour) * (hour >= SLOWER)
            for frame, rate in rates.items():
                counts[START + int(hour * HOUR), ("main (shop/app.py)", view, frame)] = int(random.poisson(busy * rate))
    (folder / "pipeline.yaml").write_text(SETTINGS)
    config = load_config(folder / "pipeline.yaml")
    Store.of(config).write("shop", [Profile.from_counts(counts)], 1800)
    for hour in range(SLOWER + 8, END + 1, 12):
        scan(config, START + hour * HOUR)
    return next(one for one in State(Store.of(config)).regressions() if one.subroutine == TOTAL)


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
    assert between[0] <= (regression.recovered - START) / HOUR <= between[1]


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
    assert followed(tmp_path, left, traffic).status == "open"
