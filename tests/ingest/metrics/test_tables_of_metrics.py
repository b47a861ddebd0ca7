import io
import os
import random
from contextlib import suppress

import pyarrow.csv
import pyarrow.parquet
import pytest

from perfsift.core.errors import InputError
from perfsift.ingest.metrics.tables import read_table
from tests.fuzzing import ROUNDS, damaged

NOON = 1772452800
CLEAN = """\
time,service,endpoint,latency,rps
2026-03-02T12:10:00Z,shop,/cart,2.5,90
2026-03-02T12:00:00Z,shop,/cart,1.5,90
2026-03-02T12:00:00Z,shop,/search,4.5,90
2026-03-02T12:10:00Z,shop,/search,,90
"""
SPREADSHEET = """\
\ufeffTime;Endpoint;Latency\r
02.03.2026 12:00;/cart;1,5\r
02.03.2026 12:00;/search;4,5\r
\r
02.03.2026 12:10;/cart;2,5\r
"""


def as_parquet(text):
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(io.BytesIO(text.encode())), file := io.BytesIO())
    return file.getvalue()


def points(path, *series_by, column="latency"):
    return {
        one.name("x"): dict(zip(one.times - NOON, one.values, strict=True))
        for one in read_table(path, column, series_by)
    }


@pytest.mark.parametrize("content", [CLEAN, SPREADSHEET, as_parquet(CLEAN)], ids=["csv", "spreadsheet", "parquet"])
def test_rows_are_kept_apart_by_labels_or_else_averaged(saved, content):
    assert points(saved(content), "endpoint") == {
        "x{endpoint=/cart}": {0: 1.5, 600: 2.5},
        "x{endpoint=/search}": {0: 4.5},
    }
    assert points(saved(content)) == {"x": {0: 3, 600: 2.5}}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("latency", "p99"), "there is no column 'latency'. It has 'time', 'service'"),
        ("run,latency\n1,2.5\n2,2.6\n", "no column of times"),
        (f"{CLEAN},shop,/cart,2.5,90\n", "input:6: the time is missing"),
        ("time,latency\n02/03/2026 10:00,1\n", "day or the month first. Write dates with the year first"),
        (CLEAN.replace("rps", "latency"), "two columns are named 'latency'"),
        (CLEAN.replace("endpoint", "metric"), "several metrics"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        points(saved(content))


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("content", [CLEAN, SPREADSHEET], ids=["clean", "spreadsheet"])
def test_any_damage_gives_series_or_a_clear_error(tmp_path, content, rounds):
    chance, path = random.Random(1), tmp_path / "metrics.csv"
    for _ in range(rounds):
        path.write_bytes(damaged(content.encode(), chance, [",", ";", '"', "\n", "1e999", "-", "nan"]))
        with suppress(InputError):
            assert all(len(one.times) == len(one.values) > 0 for one in read_table(path, "latency", ["endpoint"]))


@pytest.mark.parametrize("content", ["", "time,latency\n", "time,latency"])
def test_a_table_that_was_just_rotated_has_no_points(saved, content):
    assert points(saved(content)) == {}


def test_a_last_row_waits_while_it_may_be_half_written(saved):
    path = saved("time,latency\n2026-03-02T12:00:00Z,125\n2026-03-02T12:10:00Z,1")
    os.utime(path, (2**32, 2**32))
    assert points(path) == {"x": {0: 125}}
    os.utime(path, (NOON, NOON))
    assert points(path) == {"x": {0: 125, 600: 1}}


def test_cells_are_converted_to_the_unit_of_the_metric(saved):
    [series] = read_table(saved("time,latency\n2026-03-02,900 ms\n2026-03-03,1.5 s\n"), "latency", [], "s")
    assert series.values.tolist() == [0.9, 1.5]
