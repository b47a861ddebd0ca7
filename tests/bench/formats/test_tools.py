import json
import shutil
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perfsift.bench.formats import read_results
from perfsift.core.errors import InputError


def pytest_run(median, time="2026-03-01T00:00:00+00:00"):
    benchmark = {"fullname": "t.py::test_rps", "stats": {"median": median, "data": [median, median, 9]}}
    return {"machine_info": {}, "commit_info": {"id": "abc", "time": time}, "benchmarks": [benchmark]}


def google(*rows):
    return {"context": {}, "benchmarks": [{"cpu_time": 1, "time_unit": "us", **row} for row in rows]}


JMH = [
    {"benchmark": "a.B.c", "mode": "thrpt", "params": {"n": "1"}, "primaryMetric": {"score": 5, "scoreUnit": "ops/s"}}
]
HYPERFINE = {"results": [{"command": "ls", "median": 2, "user": 1, "system": 1, "times": [1, 2, 3]}]}
ASV = {
    "commit_hash": "abc",
    "date": 1772323200000,
    "result_columns": ["result", "params"],
    "results": {"b.time_x": [[1, None], [["1", "2"]]], "b.peakmem_y": [[7], []]},
}
GO = "pkg: a/b\nBenchmarkX-4 \t 10\t 5 ns/op\t 8 MB/s\nnote: printed\nBenchmarkX-4 10 7 ns/op 6 MB/s\nPASS\n"
GO_SERIES = {"a/b.BenchmarkX-4": (6, "ns/op", False), "a/b.BenchmarkX-4 MB/s": (7, "MB/s", True)}
SAMPLES = {
    "pytest-benchmark": (pytest_run(2), {"t.py::test_rps": (2, "s", False)}),
    "Google": (
        google(*({"name": "A", "real_time": n} for n in (1, 3)), {"name": "A_stddev", "real_time": 50}),
        {"A": (2, "us", False), "A cpu_time": (1, "us", False)},
    ),
    "Google's aggregates": (
        google(*({"name": f"A_{kind}", "aggregate_name": kind, "real_time": len(kind)} for kind in ("mean", "median"))),
        {"A": (6, "us", False), "A cpu_time": (1, "us", False)},
    ),
    "Google's errors": (
        google({"name": "A", "real_time": 0, "error_occurred": True}),
        {"A": (None, "us", False), "A cpu_time": (None, "us", False)},
    ),
    "Google's text": (
        "Benchmark   Time   CPU   Iterations\n---\n\x1b[0;32mA<a, b>/8   \x1b[m2.5 ms   2 ms   100\n",
        {"A<a, b>/8": (2.5, "ms", False), "A<a, b>/8 cpu_time": (2, "ms", False)},
    ),
    "JMH": (JMH, {"a.B.c n=1": (5, "ops/s", True)}),
    "JMH's text": (
        "Benchmark  (n)  Mode  Cnt  Score   Error  Units\nB.c    1  avgt   5  3,500 ± 0,100  ms/op\n",
        {"B.c n=1": (3.5, "ms/op", False)},
    ),
    "hyperfine": (HYPERFINE, {"ls": (2, "s", False)}),
    "asv": (ASV, {"b.time_x(1)": (1, "s", False), "b.time_x(2)": (None, "s", False), "b.peakmem_y": (7, "B", False)}),
    "Go": (GO, GO_SERIES),
    "Go in a job's log": ("".join(f"2026-03-01T00:00:00.1Z {line}\n" for line in GO.splitlines()), GO_SERIES),
    "Go's events": (
        "\n".join(json.dumps({"Action": "output", "Output": GO[at : at + 9]}) for at in range(0, 99, 9)),
        GO_SERIES,
    ),
    "Criterion": ("a/very long name\n    time:   [1.0 µs 1.5 µs 2.0 µs]\n", {"a/very long name": (1.5, "µs", False)}),
    "cargo bench": ("test a::b ... bench:   1,234.5 ns/iter (+/- 4)\n", {"a::b": (1234.5, "ns/iter", False)}),
    "cargo-criterion": (
        {"reason": "benchmark-complete", "id": "a", "typical": {"estimate": 3, "unit": "ns"}},
        {"a": (3, "ns", False)},
    ),
}


@pytest.mark.parametrize("tool", SAMPLES)
def test_each_tool_is_told_by_its_content(read, tool):
    content, expected = SAMPLES[tool]
    series = read(content)
    found = {
        name: (*(None if np.isnan(x) else x for x in one.values), one.unit, one.higher_is_better)
        for name, one in series.items()
    }
    assert found == expected
    assert {one.source for one in series.values()} == {"results"}


def test_a_folder_is_one_history_in_the_order_of_time(read, caplog):
    files = {
        f"runs/{name}.json": pytest_run(day, f"2026-03-0{day}") for name, day in zip("abc", (3, 1, 2), strict=True)
    }
    [series] = read(files=files | {"runs/notes.txt": "Nightly runs\n", "runs/x.svg": "<"}, paths=["runs"]).values()
    assert (series.source, series.values.tolist()) == ("runs", [1, 2, 3])
    assert series.replicates[0].tolist() == [1, 1, 9]
    assert [record.args[0].name for record in caplog.records] == ["notes.txt"]
    with pytest.raises(InputError, match=r"runs/d\.json:1: this is not valid JSON"):
        read(files={"runs/d.json": '{"machine_info": '}, paths=["runs"])


def test_units_are_converted_between_runs(read):
    lines = ["a time: [1 µs 999 µs 2 ms]\n", "a time: [1 ms 1.5 ms 2 ms]\n", "a time: [1 ms 2 ms 3 ms]\n"]
    series = read(files={f"{name}.txt": line for name, line in zip(["old", "mid", "new"], lines, strict=True)})["a"]
    assert (series.values.tolist(), series.unit) == ([0.999, 1.5, 2], "ms")


def test_go_starts_a_run_at_each_commit_and_keeps_packages_apart(read):
    run = "pkg: a\nBenchmarkX 1 {0} ns/op\npkg: b\nBenchmarkX 1 {0}0 ns/op\n"
    for text in (run.format(1) + run.format(2), f"commit: c1\n{run.format(1)}commit: c2\n{run.format(2)}"):
        series = read(text)
        assert {name: one.values.tolist() for name, one in series.items()} == {
            "a.BenchmarkX": [1, 2],
            "b.BenchmarkX": [10, 20],
        }
    assert [run.revision for run in series["a.BenchmarkX"].runs] == ["c1", "c2"]


def test_asv_keeps_machines_apart_and_drops_results_of_old_code(read):
    def run(machine, version):
        return ASV | {"params": {"machine": machine}, "results": {"time_x": {"result": 1, "version": version}}}

    files = {"r/benchmarks.json": {"time_x": {"version": "new", "unit": "seconds"}}, "r/m/machine.json": {"ram": 8}}
    files |= {"r/m/1.json": run("m", "old"), "r/m/2.json": run("m", "new"), "r/n/1.json": run("n", "new")}
    series = read(files=files, paths=["r"])
    assert {name: np.isnan(one.values).tolist() for name, one in series.items()} == {
        "time_x [m]": [True, False],
        "time_x [n]": [False],
    }


def test_a_damaged_output_names_its_tool(read):
    with pytest.raises(InputError, match=r"output of hyperfine.*'command' is missing"):
        read({"results": [{"user": 1, "system": 1}]})


def test_real_outputs_give_what_another_reader_takes_from_them(shared):
    compared = 0
    for tool in ("go_bench", "google_benchmark", "jmh", "criterion"):
        for expected in (shared / "data/benchmarks" / tool / "expected").glob("*.json"):
            found = {one.values[0] for one in read_results(list(expected.parents[1].glob(f"{expected.stem}.*")))}
            assert {one["value"] for one in json.loads(expected.read_text())} <= found, expected
            compared += 1
    assert compared == 6


def test_real_folders_and_pairs(shared):
    data = shared / "data"
    encode = read_results([data / "benchmarks/go_bench/old.txt", data / "benchmarks/go_bench/new.txt"])[0]
    assert encode.values.tolist() == [1718, 1422.5]  # as benchstat has them
    django = read_results([data / "histories/asv_results"])
    assert {(len(one.values), one.unit) for one in django} == {(30, "s")}
    times = [run.time for run in django[0].runs]
    assert times == sorted(times)
    for path in (data / "benchmarks").glob("*/*.*"):
        if path.suffix != ".yaml" and path.name != "benchmarks.json":
            assert np.isfinite(read_results([path])[0].values).any(), path


def test_copies_of_criterions_folder_are_runs(shared, tmp_path):
    for run in ("1", "2"):
        for baseline in ("new", "base"):
            shutil.copytree(shared / "data/benchmarks/criterion/fib_20/new", tmp_path / run / "fib 20" / baseline)
    for paths in ([tmp_path], [tmp_path / "1", tmp_path / "2"]):
        [series] = read_results(paths)
        assert (series.metric, series.values.round().tolist(), len(series.replicates[0])) == (
            "fib 20",
            [18342] * 2,
            100,
        )


FUZZ = settings(
    derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck), database=None
)
HEADINGS = [
    "run",
    "time",
    "date",
    "commit",
    "name",
    "value",
    "unit",
    "trial",
    "direction",
    "branch",
    "id",
    "a",
    "",
    "#",
]
CELLS = [
    "1",
    "2",
    "0,000",
    "1.234",
    "1,5",
    "1e999",
    "",
    " ",
    "x",
    "_",
    "5 ms",
    "1:02",
    "2026-03-01",
    "1/2/26",
    "B",
    '"',
    "1772323200",
    "Total",
]
JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(CELLS),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*HEADINGS, "columns", "data", "0"]), inner, max_size=4)
    ),
    max_leaves=10,
)


def survives(read, content):
    with suppress(InputError):
        for one in read(content).values():
            assert len(one.values) == len(list(one.runs)) == len(one.replicates or one.values)
            assert not np.isinf(one.values).any()


@FUZZ
@given(st.lists(st.sampled_from(HEADINGS), max_size=5), st.randoms(use_true_random=False), st.sampled_from(",;\t |"))
def test_any_table_gives_series_or_a_clear_error(read, headings, random, delimiter):
    choices = [random.sample(CELLS, 2) for _ in headings]
    rows = [headings, *([random.choice(own) for own in choices] for _ in range(random.randrange(7)))]
    survives(read, "\n".join(delimiter.join(row) for row in rows))


@FUZZ
@given(
    st.sampled_from([content for content, _ in SAMPLES.values()] + [[]] * 5), JUNK, st.randoms(use_true_random=False)
)
def test_any_damage_gives_series_or_a_clear_error(read, content, junk, random):
    def damaged(part):
        if isinstance(part, dict | list) and part and random.random() < 0.9:
            key = random.choice(list(part) if isinstance(part, dict) else range(len(part)))
            part = part.copy()
            part[key] = damaged(part[key])
            return part
        return junk

    at = random.randint(0, len(content))
    survives(
        read, f"{content[:at]}{junk}{content[at + 2 :]}" if isinstance(content, str) else json.dumps(damaged(content))
    )
