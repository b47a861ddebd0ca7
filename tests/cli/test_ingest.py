import gzip
import io
import os
import time
from pathlib import Path

import pytest

from perfsift.core.model import Deploy
from perfsift.store import Store

NOON = 1772452800


@pytest.fixture(autouse=True)
def _profiles(tmp_path):
    (tmp_path / "a.txt").write_text("main;work (/srv/app/shop/cart.py:7) 1200\nmain 34\n")
    (tmp_path / "b.txt").write_text("time,stack,count\n2026-03-02T13:00:00Z,main,5\n")


def stored():
    return Store(Path("store")).merged("shop")


def test_files_of_several_formats_are_stored(perfsift):
    Path("pipeline.yaml").write_text("services: {shop: {roots: [/srv/app]}}")
    os.utime("a.txt", (NOON, NOON))
    outcome = perfsift("ingest", "--service", "shop", "--label", "zone=eu", "a.txt", "b.txt")
    assert outcome == (0, "Stored 1,239 samples of shop, from 2026-03-02T12:00:00Z to 2026-03-02T13:00:00Z.\n", "")
    assert stored() == {("main", "work (shop/cart.py)"): 1200, ("main",): 39}


def test_time_and_revision_describe_the_samples(perfsift):
    assert (
        perfsift("ingest", "--service", "shop", "--time", "2026-03-02T12:00", "--revision", "v1", "a.txt").status == 0
    )
    assert Store(Path("store")).deploys("shop", 600) == [Deploy(NOON, "v1")]


def test_the_same_file_counts_once_even_when_it_is_touched(perfsift):
    perfsift("ingest", "--service", "shop", "a.txt")
    os.utime("a.txt", (NOON, NOON))
    assert perfsift("ingest", "--service", "shop", "a.txt").out == "Skipped 1,234 samples that the store already has.\n"
    assert sum(stored().values()) == 1234


def test_standard_input_may_be_gzipped(perfsift, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"a;b 3\n"))))
    assert perfsift("ingest", "--service", "shop", "-").status == 0
    assert stored() == {("a", "b"): 3}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["bad.txt"], "bad.txt:2: 'oops' is not a folded stack"),
        (["absent.txt"], "absent.txt: cannot read it"),
        (["."], "Name the files inside it"),
        (["b.txt", "--time", "2026-03-02"], "b.txt: its samples have times of their own"),
    ],
)
def test_one_refused_file_stores_nothing(perfsift, words, message):
    Path("bad.txt").write_text("a 1\noops\n")
    status, out, err = perfsift("ingest", "--service", "shop", "a.txt", *words)
    assert (status, out) == (4, "")
    assert message in err
    assert not Path("store").exists()


def test_a_service_that_the_settings_leave_out_gets_a_warning(perfsift):
    Path("pipeline.yaml").write_text("services: {shop: {}}")
    status, _, err = perfsift("ingest", "--service", "shpo", "a.txt")
    assert status == 0
    assert "warning: the settings list 'shop' but not 'shpo'" in err


def test_samples_of_the_future_are_stored_with_a_warning(perfsift):
    status, _, err = perfsift("ingest", "--service", "shop", "--time", "2099-01-01", "a.txt")
    assert (status, sum(stored().values())) == (0, 1234)
    assert "samples of 2099-01-01T00:00:00Z lie in the future" in err


def test_the_hour_that_daylight_saving_repeats_stays_two_hours_in_any_local_zone(perfsift, monkeypatch):
    times = ["2025-10-26T02:30+02:00", "2025-10-26T02:30+01:00", "2025-10-26 02:30"]
    Path("b.txt").write_text("".join(["time,stack,count\n", *(f"{one},main,1\n" for one in times)]))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        perfsift("ingest", "--service", "shop", "b.txt")
    time.tzset()
    hours = [1761436800 + 3600 * hour for hour in range(3)]  # from midnight, UTC
    assert [Store(Path("store")).merged("shop", hour, hour + 3600) for hour in hours] == [{("main",): 1}] * 3
