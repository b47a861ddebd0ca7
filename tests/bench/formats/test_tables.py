import gzip
import io
import json
import pickle
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perfsift.core.errors import InputError

DAYS = [datetime(2026, 3, day, tzinfo=UTC) for day in range(9, 15)]
COMMITS = ["a1b2c3d", "1234567", "12e4567", "deadbee", "0f0f0f0", "abc1234"]
LATENCY = [1010.5, 998.25, 1003.0, 1200.75, 1190.5, 1210.0]
RPS = [50, 51, 49, 40, 41, 42]
RECORDS = [
    {"time": day.isoformat(), "commit": commit, "latency": latency, "rps": rps}
    for day, commit, latency, rps in zip(DAYS, COMMITS, LATENCY, RPS, strict=True)
]
HEADER = "time,commit,latency,rps\n"
NAN = float("nan")


def rows(delimiter=",", date="%Y-%m-%d", number=str):
    cells = zip(DAYS, COMMITS, LATENCY, RPS, strict=True)
    return [delimiter.join([day.strftime(date), commit, number(a), str(b)]) + "\n" for day, commit, a, b in cells]


def table(delimiter=",", **spelling):
    return HEADER.replace(",", delimiter) + "".join(rows(delimiter, **spelling))


def parquet(columns):
    pq.write_table(pa.table(columns), buffer := io.BytesIO())
    return buffer.getvalue()


def values(series):
    return [None if np.isnan(value) else round(value, 9) for value in series.values.tolist()]


CLEAN = table()
LONG = [
    {"time": one["time"], "commit": one["commit"], "metric": name, "value": one[name]}
    for one in RECORDS
    for name in ("latency", "rps")
]
SAVED_AS = {
    "clean": CLEAN,
    "tabs": table("\t"),
    "spaces": table("   "),
    "semicolons and decimal commas": table(";", number=lambda x: str(x).replace(".", ",")),
    "thousands points": table(";", number=lambda x: f"{x:_.2f}".replace(".", ",").replace("_", ".")),
    "thousands commas": table(number=lambda x: f'"{x:,.2f}"'),
    "thousands spaces": table(";", number=lambda x: f"{x:_.2f}".replace("_", "\u00a0")),
    "units in the cells": table(number=lambda x: f"{x} ms" if x < 1195 else f"{x / 1000}s"),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": table("\t").encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Nightly results,,,\n,,,\nExported,2026-03-15,,\nRuns,6\n\n" + CLEAN,
    "sep line": "sep=;\n" + table(";"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "".join(f"| {line} |\n" for line in [HEADER[:-1], "---,---,--:,--:", *CLEAN.split()[1:]]).replace(
        ",", " | "
    ),
    "group names": "Run,,Results,\n" + CLEAN,
    "row of units": HEADER + ",,ms,\n" + "".join(rows()),
    "empty rows": CLEAN.replace("50\n", "50\n\n,,,\n  \n") + ",,,\n",
    "empty column": CLEAN.replace("\n", ",\n"),
    "comments": "# made by bench.sh\n" + CLEAN.replace("49\n", "49\n# new machine\n"),
    "totals": CLEAN + "Total,,6613,273\nAverage,,1102,45.5\n",
    "joined files": CLEAN.replace("49\n", "49\n" + HEADER),
    "capitals": HEADER.upper().replace(",", " , ") + "".join(rows()),
    "newest first": HEADER + "".join(rows()[::-1]),
    "shuffled": HEADER + "".join(rows()[at] for at in (3, 0, 5, 1, 4, 2)),
    "day first": table(date="%d/%m/%Y"),
    "month first": table(date="%m/%d/%y 12:00 AM"),
    "dots": table(date="%d.%m.%Y %H:%M"),
    "month names": table(date='"%b %d, %Y"'),
    "compact dates": table(date="%Y%m%d"),
    "a spreadsheet's days": "date" + re.sub(r"2026-03-(\d\d)", lambda day: str(46081 + int(day[1])), CLEAN)[4:],
    "date and time apart": "date," + table(date="%Y-%m-%d,00:00:00"),
    "epoch": json.dumps([{**one, "time": day.timestamp() * 1000} for one, day in zip(RECORDS, DAYS, strict=True)]),
    "long": "time,commit,metric,value\n" + "".join(",".join(map(str, one.values())) + "\n" for one in LONG[::-1]),
    "JSON": json.dumps(RECORDS),
    "long JSON": json.dumps({"results": LONG}),
    "JSON Lines": "".join(json.dumps(one) + "\n" for one in RECORDS),
    "edited JSON": "// nightly\n" + json.dumps(RECORDS, indent=1)[:-1] + ",]",
    "JSON columns": json.dumps({key: [one[key] for one in RECORDS] for key in RECORDS[0]}),
    "JSON of pandas": json.dumps({key: dict(enumerate(one[key] for one in RECORDS)) for key in RECORDS[0]}),
    "nested JSON": json.dumps(
        [
            {
                "timestamp": one["time"],
                "attributes": {"commit": one["commit"]},
                "metrics": [{"name": name, "value": str(one[name])} for name in ("latency", "rps")],
            }
            for one in RECORDS
        ]
    ),
    "Parquet": parquet({"time": DAYS, "commit": COMMITS, "latency": LATENCY, "rps": RPS}),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    series = {name.casefold(): one for name, one in read(SAVED_AS[form]).items()}
    assert {name: values(one) for name, one in series.items()} == {"latency": LATENCY, "rps": RPS}
    assert [(run.time, run.revision) for run in series["rps"].runs] == [
        (day.timestamp(), commit) for day, commit in zip(DAYS, COMMITS, strict=True)
    ]
    assert (series["latency"].higher_is_better, series["rps"].higher_is_better) == (False, True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("run,value\n0,1.5\n1,\n2,n/a\n3,#DIV/0!\n4,inf\n5,2\n", {"value": [1.5, None, None, None, None, 2]}),
        ("run,value\n", {"value": []}),
        ("run,value\n0,\n1,\n", {"value": [None, None]}),
        ("run,value\n10,3\n9,2\n8,1\n", {"value": [1, 2, 3]}),
        ("build,a\nnightly-10,2\nnightly-9,1\n", {"a": [1, 2]}),
        ("1.5\n2\n3\n", {"value": [1.5, 2, 3]}),
        ("value\n1,5\n2\n3,25\n", {"value": [1.5, 2, 3.25]}),
        ('value\n1\n""\n\n3\n', {"value": [1, None, 3]}),
        ("took\n1 ms\n2 ms\n1500 µs\n", {"took": [1, 2, 1.5]}),
        ("run,real\n1,0m1.5s\n2,1:02\n", {"real": [1.5, 62]}),
        ("[1, null, 3]", {"value": [1, None, 3]}),
        ("1,7\n2,8\n3,7\n4,8\n5,7\n", {"column 2": [7, 8, 7, 8, 7]}),
        ("Lauf;Wert\n1;7,5\n2;8\n3;7\n4;8\n5;7\n", {"Wert": [7.5, 8, 7, 8, 7]}),
        ("a,b,run\n1,7,1\n2,8,2\n3,7,3\n4,8,4\n5,7,5\n", {"a": [1, 2, 3, 4, 5], "b": [7, 8, 7, 8, 7]}),
        ("run,name,value,unit\n1,a,2,ms.\n2,a,3,\uff4d\uff53\n", {"a": [2, 3]}),
        ("run;a\n1;998\n2;1.002\n", {"a": [998, 1002]}),
        ("run;a\n1;1\n2;1.002\n", {"a": [1, 1.002]}),
        ("commit,time\nb,2.5\na,1.5\n", {"time": [2.5, 1.5]}),
        ("run,time,memory\n1,2.5,7\n2,1.5,8\n", {"time": [2.5, 1.5], "memory": [7, 8]}),
        ("time,value\n2,5\n0,3\n1,4\n", {"value": [3, 4, 5]}),
        ("run,build,time,commit,a\n1,70,2026-01-01,123,5\n", {"a": [5]}),
        ("date,a\n2026-01-02,3\n2026-01-01,2\n2026-01-01,1\n", {"a": [1, 2, 3]}),
        ("date,a\n2026-01-01,1\n,2\n2026-01-03,3\n", {"a": [1, 2, 3]}),
        ("date,a\n1872-01-01,2\n1871-01-01,1\n", {"a": [1, 2]}),
        ("id,a\n7,1\n3,2\n9,3\n", {"a": [1, 2, 3]}),
        ("benchmark,v1.0,v1.1,v2.0\nsort,1,2,3\nfind,4,5,6\n", {"sort": [1, 2, 3], "find": [4, 5, 6]}),
        ("run,name,p50,p99\n1,a,1,2\n1,b,3,4\n", {"a p50": [1], "a p99": [2], "b p50": [3], "b p99": [4]}),
        ("run,name,a\n1,first,1\n2,second,2\n", {"a": [1, 2]}),
        ("run,metric,value\n1,load,1\n1,total,2\n2,load,3\n2,total,4\n", {"load": [1, 3], "total": [2, 4]}),
        ("run,os,a\n1,mac,1\n1,bsd,2\n2,mac,3\n2,bsd,4\n", {"mac": [1, 3], "bsd": [2, 4]}),
        ("run,size,a\n1,8,1\n1,64,2\n2,8,3\n2,64,4\n", {"size=8": [1, 3], "size=64": [2, 4]}),
        ("run,a,b\n1,8,1\n1,9,2\n2,8,3\n2,8,4\n", {"a": [8, 9, 8, 8], "b": [1, 2, 3, 4]}),
        ("run,host,a\n1,x,1\n2,y,2\n3,x,3\n4,y,4\n", {"a": [1, 2, 3, 4]}),
        ("run,name,value,unit\n1,a,2,ms\n2,a,3,ms\n3,a,0.004,s\n", {"a": [2, 3, 4]}),
        ("run,name,value,unit\n1,a,2,ms\n1,a,9,B\n2,a,3,ms\n2,a,8,B\n", {"a ms": [2, 3], "a B": [9, 8]}),
    ],
)
def test_columns_and_cells_are_told_apart(read, content, expected):
    assert {name: values(one) for name, one in read(content).items()} == expected


@pytest.mark.parametrize(
    ("content", "place", "flag", "settled", "expected"),
    [
        ("run\ta\n1\t1,234\n2\t1,250\n", "results:2", "--decimal comma", {"decimal": "comma"}, [1.234, 1.25]),
        ("run;a\n1;1.234\n2;1.250\n", "results:2", "--decimal point", {"decimal": "point"}, [1.234, 1.25]),
        ('run,a\n1,"1,234"\n2,"1,250"\n', "results:2", "--decimal comma", {"decimal": "comma"}, [1.234, 1.25]),
        ("run\ta\n1\t1,234\n2\t1,250\n", "results:2", "--decimal point", {"decimal": "point"}, [1234, 1250]),
        ("date,a\n01/02/2026,1\n02/01/2026,2\n", "results:2", "--dates day-first", {"dates": "day-first"}, [2, 1]),
        ("date,a\n01/02/2026,1\n02/01/2026,2\n", "results:2", "--dates month-first", {"dates": "month-first"}, [1, 2]),
        ("date,a\n2026-01-05,1\nsoon,2\n", "results:3", "--order-by rows", {"order_by": "rows"}, [1, 2]),
        ("t\n\nrun,a,b\n1,1,5\n2,2,about 7\n", "results:5", "--attribute 'b'", {"attributes": ["b"]}, [1, 2]),
    ],
)
def test_an_ambiguity_names_its_place_and_the_flag_that_settles_it(read, content, place, flag, settled, expected):
    with pytest.raises(InputError, match=flag) as refusal:
        read(content)
    assert refusal.value.place == place
    assert values(read(content, **settled)["a"]) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("Dear reader,\nthese are no results.\n", "no benchmark results"),
        ("run,a\n1,2\n2,3\n3,4,5\n", "results:4: this row has 3 cells"),
        ('run,a,note\n1,2,"x\n2,3,y\n3,4,z\n', "results:2: a quote opens"),
        ("run,a\n1,2 ms\n2,3 ms\n3,4 MB\n", "results:4: '4 MB' in the column 'a' cannot be converted to 'ms'"),
        ('[{"run": 1,\n"a": 2', "results:2: this is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (SAVED_AS["Parquet"][:-20], "Parquet file cannot be read"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_refused(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def test_a_guess_is_stated(read, caplog):
    mixed = "run,branch,a\n1,main,1\n2,fix,9\n3,main,2\n"
    assert values(read(mixed)["a"]) == [1, 9, 2]
    assert "--series-by branch" in caplog.text
    assert values(read(mixed, series_by=["branch"])["main"]) == [1, 2]


@pytest.mark.parametrize(
    ("heading", "unit", "higher"),
    [
        ("Latency (ms)", "ms", False),
        ("throughput_test_ms", "ms", False),
        ("req/s", "req/s", True),
        ("rows_per_sec", "rows/sec", True),
        ("errors_per_second", "errors/second", False),
        ("copy [MB/s]", "MB/s", True),
        ("latency_min", "", False),
        ("hitRate", "", True),
        ("error_rate", "", False),
        ("Score", "", True),
    ],
)
def test_the_unit_or_the_name_gives_the_direction(read, heading, unit, higher):
    series = read(f"run,{heading}\n1,2\n")[heading]
    assert (series.unit, series.higher_is_better) == (unit, higher)


def test_flags_choose_metrics_and_directions(read):
    content = "run,sort[1],sort[2],rps\n1,1,2,3\n"
    assert list(read(content, metrics=["SORT[1]"])) == ["sort[1]"]
    series = read(content, higher_is_better=["*"], lower_is_better=["sort[2]"])
    assert [one.higher_is_better for one in series.values()] == [True, False, True]
    with pytest.raises(InputError, match=r"no metric is called 'rsp'.*'rps'"):
        read(content, lower_is_better=["rsp"])
    assert read("run,name,throughput\n1,memory_copy,1\n")["memory_copy"].higher_is_better
    assert read("run,name,value,lower_is_better\n1,a,1,false\n")["a"].higher_is_better


def test_rows_can_be_ordered_by_hand(read):
    assert values(read("commit,a\nz,2\ny,1\n", newest_first=True)["a"]) == [1, 2]
    assert values(read("date,nr of it,a\n2026-01-01,2,2\n2026-01-02,1,1\n", order_by="nr of it")["a"]) == [1, 2]


@pytest.mark.parametrize(
    "content",
    [
        "run,trial,a\n2,1,7\n1,1,1\n1,2,2\n1,3,9\n2,2,\n",
        [{"run": 1, "a": [1, 2, 9]}, {"run": 2, "a": [7]}],
        parquet({"run": [1, 2], "a": [[1, 2, 9], [7]]}),
    ],
    ids=["rows", "JSON", "Parquet"],
)
def test_trials_become_replicates(read, content):
    series = pickle.loads(pickle.dumps(read(content)["a"]))
    assert values(series) == [2, 7]
    assert [one.tolist() for one in series.replicates] == [[1, 2, 9], [7]]
    assert [run.label for run in series.runs] == ["1", "2"]


def test_parquet_durations_keep_their_unit(read):
    series = read(parquet({"run": [1, 2], "time": [timedelta(seconds=2), None]}))["time"]
    assert (values(series), series.unit) == ([2e6, None], "us")


def test_tables_of_one_run_each_make_one_history(read):
    files = {f"runs/{n}.csv": f"name,value,unit\nsort,{n},ms\nfind,{n}000,us\n" for n in (1, 10, 2)}
    for paths in (["runs"], sorted(files)):
        series = read(files=files, paths=paths)
        assert (series["sort"].source, values(series["sort"])) == ("runs", [1, 2, 10])
