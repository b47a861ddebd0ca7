"""A file is read whole, or the message names the line."""

import subprocess
import sys

import pytest

from perfsift.core.errors import InputError
from tests.bench.formats.test_following import followed
from tests.bench.formats.test_tables import parquet, values

GO = "goos: linux\npkg: a\nBenchmarkGet-4 \t 10\t 5 ns/op\n{}PASS\n"
JMH = "Benchmark  (n)  Mode  Cnt   Score   Error  Units\nB.a      1    ss         7.000          us/op\n"
GOOGLE = "Benchmark   Time   CPU   Iterations\n"
PUT = {"a.BenchmarkGet-4": [5], "a.BenchmarkPut-4": [9]}
TWELVE = "".join(f"b{n},{n}\n" for n in range(12))


def target(name, *times, build="0a1b2c3d4e5f6071"):
    running = f"     Running benches/{name}.rs (target/release/deps/{name}-{build})\n" if name else ""
    return running + "".join(f"{one}   time:   [1.0 µs {time} µs 99 µs]\n" for one, time in times)


def google(*rows):
    return GOOGLE + "".join(f"{name}   {time} ns   1 ns   {count}\n" for name, time, count in rows)


WHOLE = {
    "Go, after a printed line": (GO.format("BenchmarkPut-4 \tit is full\nsize: 3\n 10\t 9 ns/op\n"), PUT),
    "Go, after printed words": (GO.format("BenchmarkPut-4 \tit is full 10\t 9 ns/op\n"), PUT),
    "Go, after a long line": (GO.format(f"BenchmarkPut-4 \t{'x' * 9000}\n 10\t 9 ns/op\n"), PUT),
    "Go, verbose": (GO.format("BenchmarkPut\n    a_test.go:7: was 3 8 ns/op\nBenchmarkPut-4 \t 10\t 9 ns/op\n"), PUT),
    "Go, printing settings": ("n: 1\n" + GO.format("n: 2\nBenchmarkPut-4 \t 10\t 9 ns/op\n"), PUT),
    "two tools": (GO.format("") + target("", ("parse", 2)), {"a.BenchmarkGet-4": [5], "parse": [2]}),
    **{
        f"JMH with {sign!r}": (f"{JMH}B.b  2  avgt  5  10 {sign}  0.100  us/op\n", {"B.a n=1": [7], "B.b n=2": [10]})
        for sign in ("±", "Â±", "┬▒", "??", "+-", "")
    },
    "JMH with spaces in parameters": (
        f"{JMH}B.a  a b  ss  8.0  us/op\nB.a  a c  ss  9.0  us/op\n",
        {"B.a n=1": [7], "B.a n=a b": [8], "B.a n=a c": [9]},
    ),
    "JMH in two modes": (
        f"{JMH}B.a  1  thrpt  3  2.0 ± 1.0  ops/s\n",
        {"B.a n=1 mode=ss": [7], "B.a n=1 mode=thrpt": [2]},
    ),
    "JMH's allocations": (
        f"{JMH}B.a:gc.count  1  ss  ≈ 0  counts\nB.a:·gc.alloc.rate.norm  1  ss  24.0  B/op\n",
        {"B.a n=1": [7], "B.a n=1 gc.alloc.rate.norm": [24]},
    ),
    "JMH under sbt": ("".join(f"[info] {line}\n" for line in JMH.splitlines()), {"B.a n=1": [7]}),
    "two targets": (
        2 * (target("json", ("parse", 2), ("dump", 3)) + target("yaml", ("parse", 8))),
        {"parse [json]": [2, 2], "dump": [3, 3], "parse [yaml]": [8, 8]},
    ),
    "a rebuilt target": (
        target("a", ("x", 2)) + "    Finished `bench` profile\n" + target("a", ("x", 3), build="f" * 16),
        {"x": [2, 3]},
    ),
    "cargo bench, printing": ("test a ... hello\nthere\nbench:   12 ns/iter (+/- 4)\n", {"a": [12]}),
    "Google, named like aggregates": (
        google(("BM_mean", 2, 900), ("BM_stddev", 3, 700)),
        {"BM_mean": [2], "BM_mean cpu_time": [1], "BM_stddev": [3], "BM_stddev cpu_time": [1]},
    ),
    "Google, only aggregates": (
        google(("A_mean", 2, 3), ("A_median", 4, 3), ("A_stddev", 9, 3)) + "A_cv   1.20 %   1.00 %   3\n",
        {"A": [4], "A cpu_time": [1]},
    ),
    "Google, one name twice": (
        {
            "context": {},
            "benchmarks": [{"name": "A", "family_index": n, "real_time": n, "cpu_time": 1} for n in (2, 9)],
        },
        {"A": [2], "A cpu_time": [1], "A #2": [9], "A #2 cpu_time": [1]},
    ),
    "hyperfine, cold and warm": (
        {"results": [{"command": "ls", "median": time, "user": 1, "system": 1} for time in (9, 2)]},
        {"ls": [9], "ls #2": [2]},
    ),
    "a benchmark called sum": (f"name,value\n{TWELVE}sum,3\n", {f"b{n}": [n] for n in range(12)} | {"sum": [3]}),
    "a sum": (f"name,value\n{TWELVE}sum,66\n", {f"b{n}": [n] for n in range(12)}),
    "a column added later": ("run,a,b\n1,5\n2,6,7\n3,7,8\n", {"a": [5, 6, 7], "b": [None, 7, 8]}),
    "a direction of travel": ("run,direction,a\n1,rx,1\n1,tx,2\n2,rx,3\n2,tx,4\n", {"rx": [1, 3], "tx": [2, 4]}),
    "zero beside trials": ([{"run": 1, "a": [1, 3]}, {"run": 2, "a": 0}], {"a": [2, 0]}),
    "one run with trials": ({"commit": "abc", "a": [1, 2, 9]}, {"a": [2]}),
    "columns with a title": ({"title": "x", "run": [1, 2], "a": [5, 6]}, {"a": [5, 6]}),
    "one run of a version": ({"version": "1.2", "sort": 12, "workers": 4}, {"sort": [12], "workers": [4]}),
    "Go, printing arrows": (GO.format(">>>>>>> start\nBenchmarkPut-4 \t 10\t 9 ns/op\n"), PUT),
    "named results": ({"commit": "abc", "benchmarks": [{"name": "a", "value": 1}]}, {"a": [1]}),
    "a run that counts retries": ([{"run": 1, "name": "retries", "value": 2}], {"retries": [2]}),
    "wrapped records": ({"results": [{"a": 1}, {"a": 2}]}, {"a": [1, 2]}),
    "runs with groups": ([{"run": n, "latency": {"p50": n}} for n in (1, 2)], {"latency.p50": [1, 2]}),
}


@pytest.mark.parametrize("case", WHOLE)
def test_every_result_is_read(read, case):
    content, expected = WHOLE[case]
    assert {name: values(one) for name, one in read(content).items()} == expected


REFUSED = {
    "Go without figures": (GO.format("BenchmarkPut-4 \tit is full\n"), 4),
    "Go with bad figures": (GO.format("BenchmarkPut-4 \t 10\t 9,5 ns/op\nBenchmarkZ-4 \t 10\t 9 ns/op\n"), 4),
    "Go without a name": (GO.format("..BenchmarkPut-4 \t 10\t 9 ns/op\n"), 4),
    "Go, cut in a unit": (GO.format("")[:-8], 3),
    "Go, a long name": (GO.format(f"Benchmark{'X' * 5000} \t 10\t 9 ns/op\n"), 4),
    "Go without packages": ("BenchmarkX 1 2 ns/op\nok  a  1s\nBenchmarkX 1 9 ns/op\nok  b  1s\n", 3),
    "JMH, cut in a row": (f"{JMH}B.b  2  avgt  5  10.1", 3),
    "JMH, cut in a name": (f"{JMH}B.b", 3),
    "JMH, too small": (f"{JMH}B.b  2  avgt  5  ≈ 10⁻⁶   s/op\n", 3),
    "Google, cut": (google(("A", 2, 9)) + "B   12 ns   1", 3),
    "Criterion, cut": (target("", ("a", 2), ("b", 3))[:-12], 2),
    "Criterion, garbled": (target("", ("a", 2)).replace("µ", "Âµ"), 1),
    "Criterion without targets": (target("", ("a", 1), ("parse", 2), ("parse", 9), ("b", 1)), 3),
    "Criterion in two crates": (target("bench", ("a", 1)) + target("bench", ("a", 9), build="f" * 16), 4),
    "a cell is missing": ("run,a,b\n1,5,70\n2,71\n3,5,70\n", 3),
    "a cut table": ("run,a,b\n1,512,70\n2,513,71\n3,5", 4),
    "data above the header": ("1,5,70\nrun,a,b\n2,5,70\n3,5,70\n", 1),
    "two headers": ("commit,a\nx,5\ncommit,b\ny,70\nz,70\n", 2),
    "a stray quote": ('run,a,note\n1,2,"x\n2,3,y\n3,4,"z"\n4,5,w\n', 2),
    "no cell is a number": ("run,latency,b\n1,12 ± 1,5\n2,13 ± 1,5\n", 2),
    "a merge conflict": ("run,a\n1,5\n<<<<<<< HEAD\n2,6\n=======\n2,7\n>>>>>>> topic\n3,5\n", 3),
    "half a merge conflict": ("run,a,b\n1,5,1\n2,6,1\n>>>>>>> 3f2a9c1 (Add runs)\n", 4),
    "Go with a merge conflict": (GO.format("<<<<<<< HEAD\nBenchmarkPut-4 1 9 ns/op\n=======\n>>>>>>> topic\n"), 4),
    "an unknown direction": ("name,value,direction\na,1,higher\nb,1,sideways\n", 3),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_named_by_its_line(read, case):
    content, line = REFUSED[case]
    with pytest.raises(InputError) as refusal:
        read(content)
    assert refusal.value.place == f"results:{line}"


UNKNOWN = {
    "BenchmarkDotNet": {"Benchmarks": [{"FullName": "a", "Measurements": [{"Nanoseconds": 1}, {"Nanoseconds": 2}]}]},
    "its brief form": {"Benchmarks": [{"FullName": "a", "Statistics": {"N": 8, "Mean": 2}}]},
    "pyperf": {"benchmarks": [{"metadata": {"name": "a"}, "runs": [{"values": [1, 2]}]}], "version": "1.0"},
    "k6": {"metrics": {"http_req_duration": {"avg": 1, "max": 2}}},
    "fio": {"timestamp": 1772323200, "jobs": [{"jobname": "a", "read": {"iops": 1}}]},
    "Benchmark.js": [{"name": "a", "hz": 1, "stats": {"sample": [1, 2]}}],
    "settings": {"version": 2, "timeout": 30, "max_retries": 3, "verbose": True},
    "named settings": [{"name": "timeout", "value": 30}, {"name": "retries", "value": 3}, {"name": "x", "value": 1}],
    "wrapped settings": {"items": [{"name": "workers", "value": 4}, {"name": "port", "value": 80}]},
    "trials": {"name": "a", "times": [1, 2, 3]},
    "named trials": {"samples": [{"name": "a", "ns": 1}, {"name": "a", "ns": 2}]},
}


@pytest.mark.parametrize("tool", UNKNOWN)
def test_json_of_an_unknown_tool_is_refused_with_what_is_read(read, tool):
    with pytest.raises(InputError, match=r"no known tool.*JMH.*flat records"):
        read(UNKNOWN[tool])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('[{"run": 1, "a": 1}, {"run": 2, "a": 1, "a": 2}]', "record 2: an object has the key 'a' twice"),
        ([["run", "a"], [1, 2], [2, 3, 4]], "record 2: this row is not a list of 2 cells"),
        ({"run": [1, 2, 3], "a": [5, 6]}, "the column 'a' has 2 values"),
    ],
)
def test_no_value_of_json_is_lost(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def direction(series):
    return series.higher_is_better if series.directed else None


COSTS = "timeout_rate retry_rate fail_rate drop_rate cache_miss_ratio errors_per_sec error_rps failed_requests_per_s"
COSTS += " latency_at_1000_rps cache_hit_latency 5xx_rate timeouts/s hit_p99_us gc_alloc_rate abort_rate"
COSTS += (
    " context_switches/s context-switches ctx_switches_per_sec cswch/s majflt/s page_faults/s allocations/s mallocs/s"
)
COSTS += " gc_collections/s collections_per_min evictions/s interrupts/s"
GAINS = "hit_rate success_rate memory_bandwidth request_rate throughput_p50 get_rps error_handling_ops_per_sec"
GAINS += " collections_ops_per_sec"


@pytest.mark.parametrize(
    ("headings", "higher"), [(COSTS, False), (GAINS, True), ("value churn_rate cache_hit_p99", None)], ids=range(3)
)
def test_the_quantity_gives_the_direction(read, headings, higher):
    for heading in headings.split():
        assert direction(read(f"run,{heading}\n1,2\n")[heading]) is higher, heading
        assert direction(read(f"run,metric,value\n1,{heading},2\n")[heading]) is higher, heading


@pytest.mark.parametrize(
    ("content", "higher"),
    [
        ("BenchmarkCacheHit 1 4 p99-ns\n", False),
        ("BenchmarkThroughput 1 4 widgets\n", None),
        ("BenchmarkErrors 1 4 hit-rate\n", True),
        ("BenchmarkGet 1 4 retries/s\n", False),
        ("run,benchmark,value\n1,load_500_rps,2\n", None),
        ("run,name,value\n1,test_speed,2\n", None),
        ("run,benchmark,value,unit\n1,errors,2,ops/s\n", True),
        ("run,name,value,unit\n1,alloc,2,ops/s\n", True),
        ("run,name,value\n1,cache_hit,2\n", None),
        ("run,metric,value,unit\n1,errors,2,req/s\n", False),
        ("run,name,value,direction\n1,a,2,HigherIsBetter\n", True),
    ],
)
def test_the_name_of_a_benchmark_gives_none(read, content, higher):
    assert [direction(one) for one in read(content).values()] == [higher]


def test_a_fall_of_an_unknown_quantity_is_not_called_better(read, perfsift):
    read("run,widgets\n" + "".join(f"{run},{100 - 50 * (run > 9) + run % 2}\n" for run in range(20)))
    assert "% lower" in perfsift("analyze", "results").out
    assert "% better" in perfsift("analyze", "results", "--lower-is-better", "widgets").out


def test_a_command_without_the_flags_names_none(read):
    for content in ("date,a\n01/02/2026,1\n", "date,a\n2026-01-05,1\nsoon,2\n", "run,a\n1,1\n2,2\n3,x\n"):
        with pytest.raises(InputError) as refusal:
            read(content, takes_flags=False)
        assert "--" not in str(refusal.value)


def test_each_bad_row_of_a_stream_is_named(caplog):
    assert [*followed(b"a,b\n1,2\n\n1,5,2\n3,x\n7\n").values()] == [[1, None, 3, None], [2, None, None, None]]
    assert [record.args[1] for record in caplog.records] == [4, 5, 6]


def test_no_damage_to_a_parquet_footer_aborts_the_process():
    program = """
import sys, contextlib
from perfsift.tables.parquet import InputError, Source, read_parquet
data = sys.stdin.buffer.read()
for at in range(len(data) - 8 - int.from_bytes(data[-8:-4], "little"), len(data) - 8):
    if data[at] < 16:
        with contextlib.suppress(InputError):
            read_parquet(Source("a", data[:at] + bytes(1) + data[at + 1 :], 0))
"""
    subprocess.run([sys.executable, "-c", program], input=parquet({"a": [[1.0], [2.0]], "b": ["x", "y"]}), check=True)


@pytest.mark.parametrize(
    ("content", "unit", "expected"),
    [
        ("run,a (ms)\n1,900\n2,1.1 s\n3,950\n", "ms", [900, 1100, 950]),
        ("run,a\n1,100 MB/s\n2,800 Mb/s\n3,100 MBps\n4,100 MB/s\n", "MB/s", [100] * 4),
    ],
)
def test_each_cell_keeps_its_own_unit(read, content, unit, expected):
    [series] = read(content).values()
    assert (series.unit, values(series)) == (unit, pytest.approx(expected))


def test_a_first_benchmark_without_a_value_is_no_row_of_units(read):
    assert list(read("name,value,unit\nsort,,ms\nparse,5,ms\n")) == ["sort", "parse"]


def test_more_kills_and_restarts_are_not_better(read):
    found = read("run,oom_kills_per_sec,restarts/h\n1,1,1\n")
    assert [(one.directed, one.higher_is_better) for one in found.values()] == [(True, False)] * 2


def test_settings_beside_the_runs_are_no_run(read, caplog):
    files = {f"r/{run}.json": {"version": f"1.{run}", "sort": run} for run in (1, 2)}
    found = read(files=files | {"r/bench-settings.json": {"version": 2, "depth": 3}}, paths=["r"])
    assert {name: values(one) for name, one in found.items()} == {"sort": [1, 2]}
    assert "looks like settings" in caplog.text


def test_settings_in_yaml_are_no_series(read):
    with pytest.raises(InputError, match="no benchmark results"):
        read("version: 2\ntimeout: 30\nretries: 3\n")
