import io
import json
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perfsift.core.errors import InputError
from perfsift.core.source import Source
from perfsift.tables.numbers import column_counts
from perfsift.tables.reading import read_table
from perfsift.tables.table import Schema
from perfsift.tables.times import required_times

T = 1773502200
REQUESTS = Schema(("time", "endpoint", "count"), optional=("revision",))
RECORDS = [
    {"Time": T, "endpoint": "/cart", "count": 1234, "revision": "0012", "note": "a"},
    {"Time": T + 600, "endpoint": "/", "count": 56, "revision": None, "note": "b"},
]


def parquet(records):
    pq.write_table(pa.Table.from_pylist(records), file := io.BytesIO(), 1)
    return file.getvalue()


def requests(content):
    table = read_table(Source("input", content if isinstance(content, bytes) else content.encode(), 0), REQUESTS)
    times, counts = required_times(table, table["time"]), column_counts(table, table["count"])
    return list(zip(times, table["endpoint"].texts(), counts, table["revision"].texts(), strict=True))


SAVED_AS = {
    "CSV": f"time,endpoint,count,revision\n{T},/cart,1234,0012\n{T + 600},/,56\n",
    "spreadsheet": "Shop\n\nTime;Endpoint;Count;Revision\n14.03.2026 15:30;/cart;1.234;0012\n14.03.2026 15:40;/;56;\n",
    "JSON": json.dumps(RECORDS),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "Parquet": parquet(RECORDS),
    "timestamps": parquet([record | {"Time": datetime.fromtimestamp(record["Time"], UTC)} for record in RECORDS]),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_schema_reads_alike_from_every_format(form):
    assert requests(SAVED_AS[form]) == [(T, "/cart", 1234, "0012"), (T + 600, "/", 56, "")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SAVED_AS["CSV"].replace("/,", ","), "input:3: the endpoint is missing"),
        (json.dumps([RECORDS[0], RECORDS[1] | {"endpoint": None}]), "input: record 2: the endpoint is missing"),
        (parquet([RECORDS[0], RECORDS[1] | {"endpoint": None}]), "input: row 2: the endpoint is missing"),
        ("when,route,count\n2026-03-14,/,1\n", "input:1: there is no column 'time'.*time, endpoint and count"),
        (SAVED_AS["CSV"].replace(str(T), "n/a"), "input:2: 'n/a' is not a time"),
        (SAVED_AS["CSV"] + "<<<<<<< HEAD\n", "input:4: '<<<<<<< HEAD' marks a merge conflict"),
    ],
    ids=range(6),
)
def test_a_fault_is_named_by_its_place(content, message):
    with pytest.raises(InputError, match=message):
        requests(content)


@pytest.mark.parametrize(("zone", "offset"), [("", 0), ("+02:00", -7200)])
@pytest.mark.parametrize("length", [3, 20_000])
def test_few_times_and_many_are_read_alike(length, zone, offset):
    written = np.datetime_as_string((T + np.arange(length)).astype("datetime64[s]"))
    content = "time,endpoint,count,revision\n" + "".join(f"{time}.999999999{zone},/,1,a\n" for time in written)
    assert [row[0] for row in requests(content)] == list(range(T + offset, T + offset + length))
