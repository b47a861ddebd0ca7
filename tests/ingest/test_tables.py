import gzip
import io
import logging
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perfsift.ingest import read_profiles

T = int(datetime(2026, 3, 14, 15, 30, tzinfo=UTC).timestamp())
CLEAN = "time,stack,count\n2026-03-14T15:30:00Z,main;größe,1234\n2026-03-14T15:40:00Z,main,56\n"
ROWS = [(T, "main;größe", 1234), (T + 600, "main", 56)]


def parquet(row_group_size=None, **columns):
    columns = {"time": [T, T + 600], "stack": ["main;größe", "main"], "count": [1234, 56]} | columns
    out = io.BytesIO()
    pq.write_table(pa.table({name: cells for name, cells in columns.items() if cells is not None}), out, row_group_size)
    return out.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("1234", '"1,234"'),
        CLEAN.replace("\n", ",\n") + ",,,\n\nTotal,,1290\n",
        f"Profile of the shop, by time\n\n{CLEAN}# the end\n",
        CLEAN.replace("1234\n", "1234\n\ufefftime,stack,count\n"),
        'sep=;\nCount;TIME; Stack\n1.234;14.03.2026 15:30;"main;größe"\n56;14.03.2026 15:40;main\n',
        'time;stack;count\n14.03.2026 15:30;"main;größe";1 234,0\n14.03.2026 15:40;main;56,0\n',
        "time;stack;count\n14.03.2026 15:30;main;größe;1234\n14.03.2026 15:40;main;56\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_every_way_of_saving_a_csv_gives_the_same_rows(rows, content):
    assert rows(content) == ROWS


@pytest.mark.parametrize(
    "time",
    [
        "2026-03-14 15:30",
        "2026-03-14T17:30:00.999+02:00",
        "2026-03-14 15:30:00 UTC",
        "2026/03/14 15:30:00",
        "3/14/2026 3:30 PM",
        "14/03/26 15:30",
        "14-Mar-2026 15:30",
        "March 14, 2026 3:30pm",
        "Sat, 14 Mar 2026 10:30:00 -0500",
        "Sat Mar 14 2026 16:30:00 GMT+0100 (Central European Time)",
        "20260314153000",
        *(f"{T}{rest}" for rest in ("", ".75", "999", "999999", "999999999")),
        f"{T:,}",
    ],
)
def test_spellings_of_a_time(rows, time):
    assert rows(f'time,stack,count\n"{time}",a,1\n') == [(T, "a", 1)]


def test_one_clear_date_tells_the_order_of_all(rows):
    day = 86400
    assert rows("time,stack,count\n3/4/2026 15:30,a,1\n3/14/2026 15:30,a,1\n")[0][0] == T - 10 * day
    assert rows("time,stack,count\n4/3/2026 15:30,a,1\n14/3/2026 15:30,a,1\n")[0][0] == T - 10 * day


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("03/04/2026,a,1", "'03/04/2026' may have the day or the month first. Write dates with the year first"),
        ("15:30,a,1", "'15:30' is not a time"),
        ("March 2026,a,1", "'March 2026' is not a time"),
        ("2026-03-14 15:30 CST,a,1", "'2026-03-14 15:30 CST' is not a time"),
        ("2026-02-30,a,1", "'2026-02-30' is not a time"),
        ("1.7735E+12,a,1", "'1.7735E+12' is not a time"),
        ("46095.6,a,1", "'46095.6' is not a time"),
        ("9999-01-01,a,1", "'9999-01-01' is not a time"),
        ('2026-03-14,"a,1\n2026-03-14,b,1', "this is not valid CSV"),
        (",a,1", "the time is missing"),
        ("2026-03-14,,1", "the stack is missing"),
        ("2026-03-14,a", "the count is missing"),
        ("2026-03-14,a,many", "'many' is not a count"),
        ("2026-03-14,a,-1", "-1 cannot be a number of samples"),
        ("2026-03-14,f(int, int),1", "this row has 4 cells, and the header 3. Put double quotes"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(refusal, row, message):
    assert refusal(f"Title\n\n{CLEAN}{row}\n").startswith(f"input:6: {message}")


def test_an_ambiguous_count_is_refused(refusal):
    assert refusal("time;stack;count\n2026-03-14;a;1,234\n").startswith("input:2: the count '1,234' may mean 1.234 or")


def test_a_missing_or_repeated_column_is_named(refusal):
    assert refusal("time,stack,samples\n").startswith("input:1: there is no column 'count'")
    assert refusal("time,stack,count,Count\n").startswith("input:1: two columns are named 'count'")
    assert refusal(parquet(stack=None)).startswith("input: there is no column 'stack'")


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"row_group_size": 1},
        {"time": pa.array([T, T + 600], pa.timestamp("s"))},
        {"time": pa.array([T * 1000 + 999, (T + 600) * 1000], pa.timestamp("ms", "Asia/Tokyo"))},
        {"time": pa.array([T * 10**9, (T + 600) * 10**9], pa.timestamp("ns", "-05:00"))},
        *({"time": [T * scale + scale - 1, (T + 600) * scale]} for scale in (10**3, 10**6, 10**9)),
        {"time": pa.array([T * 10**9, (T + 600) * 10**9], pa.uint64())},
        {"time": [T + 0.5, T + 600.0]},
        {"time": ["2026-03-14T15:30:00Z", "2026-03-14T16:40:00+01:00"]},
        {"time": pa.array(["2026-03-14 15:30:00", "2026-03-14 15:40:00"]).dictionary_encode()},
        {"time": [str(T), str(T + 600)]},
        {"stack": pa.DictionaryArray.from_arrays(pa.array([2, 0], pa.int8()), ["main", "unused", "main;größe"])},
        {"stack": ["main;größe".encode(), b"main"]},
        {"stack": pa.array(["main;größe", "main"], pa.string_view())},
        {"count": pa.array([1234, 56], pa.uint16())},
        {"count": [Decimal("1234.2"), Decimal("55.8")]},
        {"count": None, "COUNT": ["1,234", "56"]},
    ],
)
def test_column_types_in_parquet(rows, columns):
    assert rows(parquet(**columns)) == ROWS


def test_a_date_is_its_midnight(rows):
    assert rows(parquet(time=[date(2026, 3, 14)] * 2))[0][0] == T - T % 86400


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"count": [1, None]}, "row 2: the count is missing"),
        ({"count": [1, float("nan")]}, "row 2: nan cannot be"),
        ({"time": [T, 7]}, "row 2: '7' is not a time"),
        ({"time": [T, float("inf")]}, "row 2: 'inf' is not a time"),
        ({"stack": [1, 2]}, "row 1: the column 'stack' holds int64"),
        ({"stack": [["a"], ["b"]]}, "row 1: the column 'stack' holds list"),
        ({"count": [True, False]}, "row 1: the column 'count' holds bool"),
    ],
)
def test_bad_parquet_is_refused_with_its_row(refusal, columns, message):
    assert refusal(parquet(**columns)).startswith(f"input: {message}")


def test_parquet_that_is_cut_short_is_refused(refusal):
    assert "this Parquet file cannot be read" in refusal(parquet()[:-20])


@pytest.mark.parametrize(
    "content",
    [
        parquet(time=[T] * 4, stack=list("abcd"), count=[1, 2, 3, 4], revision=["0012", None, "v2", "0012"]),
        f"time,stack,count,revision\n{T},a,1,0012\n{T},b,2,\n{T},c,3,v2\n{T},d,4,0012 \n",
    ],
    ids=["parquet", "csv"],
)
def test_a_revision_column_splits_the_table(saved, content):
    assert {profile.revision: profile.merged() for profile in read_profiles(saved(content))} == {
        "0012": {("a",): 1, ("d",): 4},
        None: {("b",): 2},
        "v2": {("c",): 3},
    }


def test_options_may_not_contradict_a_table(refusal):
    assert "Leave out --time" in refusal(CLEAN, time=T)
    assert "Leave out --revision" in refusal(parquet(revision=["v1", "v2"]), revision="v1")


def test_other_columns_are_ignored_with_a_note(rows, caplog):
    caplog.set_level(logging.INFO, "perfsift")
    assert rows(parquet(host=["a", "b"])) == ROWS
    assert "ignoring the column 'host'" in caplog.text


def test_fractions_are_spread_over_stacks_and_time(rows):
    found = rows(parquet(time=[T + n // 2 for n in range(16)], stack=["a", "b"] * 8, count=[0.25, 0.75] * 8))
    for stack, half in (("a", 1), ("b", 3)):
        assert sum(count for time, name, count in found if name == stack and time < T + 4) == half
        assert sum(count for time, name, count in found if name == stack and time >= T + 4) == half


def test_a_function_that_is_named_like_a_total_is_kept(rows):
    content = f"stack,revision,time,count\nsum,,{T},3\nmax,,{T},4\nTotal,,,7\n"
    assert rows(content) == [(T, "max", 4), (T, "sum", 3)]


def test_a_row_above_the_header_is_not_dropped(refusal):
    assert refusal(f"{T},main,9\n{CLEAN}").startswith("input:1: this row of data stands above the header")
