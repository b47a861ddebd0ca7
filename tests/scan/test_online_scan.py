import json
from pathlib import Path

import numpy as np
import pytest

from perfsift.core.units import format_time

T, RISE = 1_772_409_600, 130
SETTINGS = """services:
  shop:
    bin: 1m
    scans:
      - {name: early, kind: online}
      - {name: steps, threshold: 1%, every: 10m, history: 90m, analysis: 20m, extended: 20m}
"""


@pytest.fixture
def shop(perfsift):
    """A service in which `pay` doubles for some minutes. Each scan is a new call, which knows only the store."""

    def ingest(minutes):
        random, rows = np.random.default_rng(5), ["time,stack,count"]
        for minute in range(180):
            for name in ("pay", "list", "show", "find", "send"):
                count = random.poisson(2000 if name == "pay" and 0 <= minute - RISE < minutes else 1000)
                rows.append(f"{format_time(T + 60 * minute)},main (app.py);{name} (app.py),{count}")
        Path("samples.csv").write_text("\n".join(rows))
        Path("pipeline.yaml").write_text(SETTINGS)
        assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0

    return ingest


def after(perfsift, minutes):
    assert perfsift("scan", "--as-of", format_time(T + 60 * (RISE + minutes))).status == 0
    found = json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"]
    return [(one["subroutine"], one["status"], one["started"], one["id"]) for one in found]


@pytest.mark.parametrize(("minutes", "verdict"), [(1000, "open"), (9, "withdrawn")])
def test_a_warning_comes_within_minutes_and_is_settled_under_the_same_id(perfsift, shop, minutes, verdict):
    shop(minutes)
    assert after(perfsift, 0) == []
    [(subroutine, status, started, id)] = after(perfsift, 6)
    assert (subroutine, status, started) == ("pay", "warning", format_time(T + 60 * RISE))
    assert after(perfsift, 8) == [("pay", "warning", started, id)]
    assert perfsift("scan", "--as-of", format_time(T + 60 * (RISE + 8)), "--fail-on-regression").status == 0
    assert after(perfsift, 35) == after(perfsift, 45) == [("pay", verdict, started, id)]


def test_a_spike_gives_no_warning(perfsift, shop):
    shop(1)
    assert after(perfsift, 1) == after(perfsift, 3) == []
