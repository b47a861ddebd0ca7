"""The three answers of the gates on benchmarks: worse (3), fine (0), and could not tell (8)."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml

WOBBLE = 1 + np.random.default_rng(1).normal(0, 0.003, 100)

pytestmark = pytest.mark.usefixtures("outside_ci")


def write(name, content):
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content))
    return name


@pytest.fixture
def main(perfsift):
    """Stores files on main, after those that it has."""
    calls = iter(range(1, 29))

    def add(*contents):
        day = next(calls)
        names = [write(f"main{day}-{n}.txt", content) for n, content in enumerate(contents)]
        outcome = perfsift("results", "add", *names, "--branch", "main", "--time", f"2026-01-{day:02}")
        assert outcome.status == 0, outcome.err

    return add


@pytest.fixture
def gate(perfsift):
    """The exit status, each benchmark's reason or else its status, and the whole answer."""

    def compare(content, words=""):
        flags = f"--branch fix --revision new --fail-on-regression --format json {words}"
        outcome = perfsift("results", "compare", write("new.txt", content), *flags.split())
        answer = json.loads(outcome.out)
        assert answer["verdict"] == {0: "fine", 3: "worse", 8: "undecided"}[outcome.status]
        found = {one["metric"]: one["reason"] or one["status"] for one in answer["benchmarks"]}
        return outcome.status, found, answer | {"said": outcome.err}

    return compare


def table(**columns):
    rows = enumerate(zip(*map(np.atleast_1d, columns.values()), strict=True))
    return f"run,{','.join(columns)}\n" + "".join(f"{n},{','.join(map(str, row))}\n" for n, row in rows)


def go(factor=1, cpu="Model 100", procs=4, names=("Get", "Put"), end="PASS\n"):
    lines = [f"Benchmark{name}{f'-{procs}' * (procs > 1)} \t1000\t{100 * factor:.2f} ns/op\n" for name in names]
    return f"goos: linux\ngoarch: amd64\npkg: a\ncpu: {cpu}\n{''.join(lines)}{end}"


def hyperfine(factor=1, codes=(0, 0)):
    return {"results": [{"command": "sort", "median": factor, "user": 0, "system": 0, "exit_codes": codes}]}


def google(factor=1, row=None, **context):
    rows = [{"name": "sort", "run_type": "iteration", "real_time": 9 * factor, "cpu_time": 9 * factor}]
    context = {"num_cpus": 4, "library_build_type": "release"} | context
    return {"context": context, "benchmarks": [*rows, rows[0] | row] if row else rows}


def google_text(factor=1, cores=4, end=""):
    head = f"Run on ({cores} X {2700 * factor:.0f} MHz CPU s)\nBenchmark   Time   CPU   Iterations\n"
    return f"{head}sort  {90 * factor:.2f} ns  {90 * factor:.2f} ns  1000\n{end}"


def asv(factor=1, other=1, python="3.12"):
    results = {"time_a": [[factor], []], "time_b": [other and [factor], [["1"]]], "time_c": [[float("nan")], []]}
    return {"commit_hash": f"{factor}", "python": python, "result_columns": ["result", "params"], "results": results}


def jmh(factor=1, java="17.0.2", score=None, unit="ns/op"):
    figure = {"score": 9 * factor if score is None else score, "scoreUnit": unit}
    return [{"benchmark": "a.sort", "mode": "avgt", "jdkVersion": java, "primaryMetric": figure}]


def jmh_text(factor=1, java="17.0.2", log=""):
    head = f"# VM version: JDK {java}, OpenJDK 64-Bit Server VM, {java}+8\n{log}"
    return f"{head}Benchmark  Mode  Cnt  Score  Error  Units\na.sort  avgt  5  {9 * factor:.3f} ± 0.1  ns/op\n"


def criterion(factor=1, end=""):
    return f"sort   time:   [1.0 ms {factor:.4f} ms 1.1 ms]\n{end}"


def pytest_benchmark(factor=1, cpu="EPYC", python="3.12.1", **info):
    info |= {"python_version": python, "cpu": {"brand_raw": cpu, "hz_actual": [factor, 0]}}
    return {"machine_info": info, "benchmarks": [{"name": "sort", "stats": {"median": factor}}]}


@pytest.mark.parametrize(
    ("tool", "failures"),
    [
        (
            go,
            [
                {"end": "--- FAIL: BenchmarkPut-4\n    a_test.go:9: wrong\nFAIL\n"},
                {"end": "panic: runtime error: index out of range\n\ngoroutine 7 [running]:\nexit status 2\n"},
                {"end": "PASS\nok  \ta\t1s\nFAIL\tb [build failed]\n"},
                {"end": "BenchmarkNew-4   \t"},
                {"end": "signal: killed\n"},
                {"end": "FAIL\ta [build failed]\nFAIL\n", "names": []},
                {"factor": 0},
            ],
        ),
        (hyperfine, [{"codes": [0, 1], "factor": 0.1}, {"codes": [None]}]),
        (google, [{"row": {"error_occurred": True, "real_time": 0}}]),
        (google_text, [{"end": "find  ERROR OCCURRED: 'no file'\n"}]),
        (asv, [{"other": None}]),
        (jmh, [{"score": "NaN"}, {"score": 0}]),
        (jmh_text, [{"log": "Iteration   1: <failure>\n"}]),
        (criterion, [{"end": "thread 'main' panicked at benches/a.rs:9:5:\n"}]),
    ],
)
def test_a_run_that_failed_is_not_fine(main, gate, tool, failures):
    main(*map(tool, WOBBLE[:5]))
    assert gate(tool())[0] == 0
    assert [gate(tool(**one), "--allow-missing-baseline")[0] for one in failures] == [8] * len(failures)


def test_go_names_the_benchmark_that_failed_and_a_regression_comes_first(main, gate):
    main(*(go(one, names=["Get", "Put/big"]) for one in WOBBLE[:5]))
    end = "BenchmarkPut/big-4 \t--- FAIL: BenchmarkPut/big\n--- FAIL: BenchmarkPut\nFAIL\n"
    expected = {"a.BenchmarkGet-4": "regression", "a.BenchmarkPut/big-4": "failed"}
    assert gate(go(2, names=["Get"], end=end))[:2] == (3, expected)


def test_one_repeat_that_failed_is_enough(main, perfsift):
    main(*map(hyperfine, WOBBLE[:5]))
    files = [write(f"new{n}.json", hyperfine(codes=[code])) for n, code in enumerate([0, 127, 0])]
    outcome = perfsift("results", "compare", *files, "--branch", "fix", "--fail-on-regression")
    assert (outcome.status, "sort exited with 127" in outcome.out) == (8, True)


def test_a_stored_run_remembers_that_it_failed(main, perfsift):
    main(*map(go, WOBBLE[:5]))
    perfsift("results", "add", write("new.txt", go(end="FAIL\tb [build failed]\n")), "--branch", "fix")
    outcome = perfsift("results", "compare", "--branch", "fix", "--fail-on-regression")
    assert (outcome.status, "build failed" in outcome.out) == (8, True)


def test_a_benchmark_that_vanished_blocks_until_it_is_allowed_or_main_drops_it(main, gate):
    main(table(a_s=WOBBLE[:5], b_s=WOBBLE[5:10]))
    assert gate(table(a_s=1), "--allow-missing-baseline")[:2] == (8, {"a_s": "unchanged", "b_s": "missing"})
    assert gate(table(c_s=1), "--allow-missing-baseline")[0] == 8
    assert [gate(table(a_s=1), words)[0] for words in ("--allow-unjudged b*", "--metric a_s")] == [0, 0]
    assert gate(table(a_s=1, b_s=2), "--allow-unjudged b*")[0] == 3
    main(table(a_s=1))
    assert gate(table(a_s=1))[:2] == (0, {"a_s": "unchanged"})


def test_each_part_of_a_suite_is_held_against_itself(main, gate):
    main(table(a_s=WOBBLE[:5], b_s=WOBBLE[:5], shared_s=WOBBLE[:5]))
    main(table(c_s=WOBBLE[:5], shared_s=WOBBLE[:5]))
    assert [gate(one)[0] for one in (table(a_s=1, b_s=1, shared_s=1), table(c_s=1, shared_s=1))] == [0, 0]
    assert gate(table(a_s=1, shared_s=1))[:2] == (8, {"a_s": "unchanged", "shared_s": "unchanged", "b_s": "missing"})


@pytest.mark.parametrize(
    ("tool", "like", "unlike"),
    [
        (go, {}, [{"cpu": "Model 200"}, {"procs": 8}, {"procs": 1}]),
        (
            pytest_benchmark,
            {"python": "3.12.7", "node": "b", "release": "6.9"},
            [{"python": "3.13.0"}, {"cpu": "Xeon"}],
        ),
        (google, {"host_name": "b", "mhz_per_cpu": 9}, [{"num_cpus": 8}, {"library_build_type": "debug"}]),
        (google_text, {}, [{"cores": 16}]),
        (jmh, {"java": "17.0.9"}, [{"java": "21.0.1"}]),
        (jmh_text, {"java": "17.0.9"}, [{"java": "1.8.0_202"}]),
        (asv, {}, [{"python": "3.13"}]),
    ],
)
def test_an_unlike_machine_is_named_and_not_compared(main, gate, tool, like, unlike):
    main(*map(tool, WOBBLE[:5]))
    assert gate(tool(1.4, **like))[0] == 3
    for other in unlike:
        status, found, answer = gate(tool(1.4, **other), "--allow-missing-baseline")
        assert (status, set(found.values())) == (8, {"other-machine"})
        assert "another machine" in answer["said"]


def test_a_mixed_pool_has_a_baseline_for_each_processor_and_no_regression(main, gate, perfsift):
    runs = [go(one) for one in WOBBLE[:12]] + [go(1.4 * one, "Model 200") for one in WOBBLE[12:24]]
    main(*runs)
    assert [gate(go(*one))[0] for one in ((1,), (1.35,), (1.4, "Model 200"))] == [0, 3, 0]
    assert "cpu Model 300 where main had cpu Model 200" in gate(go(1, "Model 300"))[2]["said"]
    assert json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"] == []
    for files in (sorted(map(str, Path().glob("main1-*"))), [write("all.jsonl", perfsift("results", "export").out)]):
        outcome = perfsift("analyze", *files, "--fail-on-regression", "--format", "json")
        assert (outcome.status, json.loads(outcome.out)["alerts"]) == (0, [])


def test_a_regression_on_one_processor_does_not_recover_on_another(main, perfsift):
    main(*(go(one * (1.4 if n >= 10 else 1), names=["Get"]) for n, one in enumerate(WOBBLE[:20])))
    main(*(go(one, "Model 200", names=["Get"]) for one in WOBBLE[20:30]))
    [found] = json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"]
    assert found["status"] == "open"


def test_a_table_may_name_its_processor(main, gate):
    main(table(cpu=["EPYC"] * 5, a_s=WOBBLE[:5]))
    assert [gate(table(cpu=cpu, a_s=1.4))[0] for cpu in ("EPYC", "Xeon")] == [3, 8]


def test_runs_stored_without_an_environment_are_like_the_first_that_has_one(main, gate):
    main(*map(go, WOBBLE[:5]))
    for path in Path("store/results").rglob("*.parquet"):
        pq.write_table(pq.read_table(path).drop_columns(["environment", "failure"]), path)
    assert [gate(go(factor))[0] for factor in (1, 1.4)] == [0, 3]
    assert set(gate(go(procs=8))[1].values()) == {"other-machine"}
    main(go(WOBBLE[5]))
    assert gate(go())[2]["benchmarks"][0]["baseline"]["runs"] == 6
    assert gate(go(1.4, "Model 200"))[0] == 8


def test_every_machine_in_a_file_is_judged(main, gate):
    main("commit,machine,a_s\n" + "".join(f"c{m}{n},{m},{WOBBLE[n]}\n" for m in "xy" for n in range(5)))
    assert gate("commit,machine,a_s\nc9,x,2\nc9,y,1\n")[0] == 3


def test_a_unit_is_converted_or_not_judged(main, gate):
    main(*map(jmh, WOBBLE[:5]))
    assert [gate(jmh(factor, unit="us/op"))[0] for factor in (0.001, 0.002)] == [0, 3]
    assert gate(jmh(unit="ops/s"), "--allow-missing-baseline")[:2] == (8, {"a.sort": "other-unit"})


@pytest.mark.parametrize(("since", "status"), [([20], 8), ([20] * 2, 8), ([20] * 8, 3), ([70] * 4 + [20] * 4, 3)])
def test_a_recent_speedup_is_not_given_away(main, gate, since, status):
    main(table(a_ms=np.array([100] * 40 + since) * WOBBLE[: 40 + len(since)]))
    assert [gate(table(a_ms=value))[0] for value in (60, 20)] == [status, 0]


def test_noisy_benchmarks_are_judged_as_a_whole_and_never_fine_alone(main, gate):
    noise = np.exp(np.random.default_rng(4).normal(0, 0.25, (5, 8)))
    main(table(**{f"b{n}_s": own for n, own in enumerate(noise)}))
    status, found, answer = gate(table(**{f"b{n}_s": one for n, one in enumerate([1.42, 1.5, 1.6, 1.7, 1.77])}))
    assert (status, set(found.values()), answer["overall"]["is_worse"]) == (3, {"noise"}, True)
    assert min(one["baseline"]["low"] for one in answer["benchmarks"]) > 0
    assert gate(table(**{f"b{n}_s": 1 for n in range(5)}))[0] == 8


def test_one_noisy_benchmark_is_listed_and_fails_only_far_beyond_its_noise(main, gate):
    noisy = np.exp(np.random.default_rng(4).normal(0, 0.2, 30))
    main(table(a_s=WOBBLE[:30], b_s=noisy))
    status, found, answer = gate(table(a_s=1, b_s=1.2))
    assert (status, found) == (0, {"a_s": "unchanged", "b_s": "noise"})
    assert [one["baseline"]["detectable"] > 0.1 for one in answer["benchmarks"]] == [False, True]
    assert gate(table(a_s=1, b_s=3))[0] == 3
    assert gate(table(a_s=1, b_s=1), "--margin 300%")[1]["b_s"] == "unchanged"


def test_a_constant_does_not_speak_for_noisy_times(main, gate, perfsift):
    runs = table(items=[64] * 8, a_s=[1, 1.3, 0.8, 1.1, 0.7, 1.2, 0.9, 1])
    main(runs)
    assert gate(table(items=64, a_s=1))[0] == 8
    assert perfsift("analyze", write("runs.csv", runs), "--fail-on-regression").status == 8


def test_a_run_that_is_let_through_unjudged_is_not_called_fine(perfsift):
    flags = "--branch fix --fail-on-regression --allow-missing-baseline --format json"
    outcome = perfsift("results", "compare", write("new.csv", table(a_s=1)), *flags.split())
    assert (outcome.status, json.loads(outcome.out)["verdict"]) == (0, "undecided")


def test_a_fall_of_unknown_direction_is_no_improvement(main, gate, perfsift):
    main(table(frob=WOBBLE[:5]))
    assert gate(table(frob=0.5))[:2] == (0, {"frob": "lower"})
    assert gate(table(frob=0.5), "--lower-is-better frob")[:2] == (0, {"frob": "improvement"})
    perfsift("results", "add", "new.txt", "--branch", "fix")
    assert "benchmarks: 1 lower" in perfsift("results", "compare", "--branch", "fix").out
    assert json.loads(perfsift("results", "export", "--branch", "fix").out)["higher_is_better"] is None


def test_a_direction_that_the_base_was_given_holds_for_a_branch(gate, perfsift):
    file = write("main.csv", table(frob=WOBBLE[:5]))
    perfsift("results", "add", file, "--branch", "main", "--higher-is-better", "frob")
    assert [gate(table(frob=value))[1]["frob"] for value in (0.5, 2)] == ["regression", "improvement"]


@pytest.mark.parametrize(("column", "good", "bad"), [("status", "ok", "FAILED"), ("exit_code", 0, 137)])
def test_a_table_may_say_that_its_run_failed(main, gate, column, good, bad):
    main(table(**{column: [good] * 5}, a_s=WOBBLE[:5]))
    assert [gate(table(**{column: said}, a_s=0.1))[0] for said in (good, bad)] == [0, 8]


def test_the_usual_noise_of_a_shared_runner_does_not_fail_the_gate_by_itself(perfsift, main, gate):
    main(table(a_s=np.random.default_rng(1).normal(1, 0.06, 30)))
    words = ["results", "compare", write("same.csv", table(a_s=1.01)), "--branch", "topic", "--base", "main"]
    same = perfsift(*words, "--fail-on-regression", "--format", "json")
    assert (same.status, json.loads(same.out)["verdict"]) == (0, "undecided")
    assert [gate(table(a_s=seconds))[0] for seconds in (1.11, 1.4)] == [8, 3]


def test_steady_sizes_do_not_speak_for_noisy_times(main, gate):
    main(table(a_bytes=[64] * 8, a_s=[1, 1.3, 0.8, 1.1, 0.7, 1.2, 0.9, 1]))
    assert [gate(table(a_bytes=size, a_s=1))[0] for size in (64, 0, 80)] == [8, 8, 3]


@pytest.mark.parametrize(
    ("ending", "status"),
    [([1], 0), ([2], 8), ([2, 2], 8), ([2, 1], 0), ([2] * 5, 3), ([""], 8), ([0], 8), ([""] * 5, 8), ([0.5], 0)],
)
def test_analyze_answers_for_the_last_run(perfsift, ending, status):
    values = [*WOBBLE[:20], *(one and one * WOBBLE[n] for n, one in enumerate(ending))]
    file = write("runs.csv", table(a_s=WOBBLE[: len(values)], b_s=np.array(values, object)))
    assert perfsift("analyze", file, "--fail-on-regression").status == status


def test_analyze_passes_neither_mere_noise_nor_a_long_creep(perfsift):
    for values, status in ((np.random.default_rng(0).normal(1, 0.2, 12), 8), (np.linspace(1, 1.4, 100) * WOBBLE, 3)):
        assert perfsift("analyze", write("runs.csv", table(a_s=values)), "--fail-on-regression").status == status


@pytest.mark.parametrize("command", ["analyze", "regressions"])
def test_otava_cannot_tell_from_few_runs_or_a_gap(perfsift, command):
    metrics = {"a": {"direction": -1}}
    write("otava.yaml", {"tests": {"t": {"type": "csv", "file": "t.csv", "time_column": "time", "metrics": metrics}}})
    for values, status in ((WOBBLE[:20], 0), (WOBBLE[:2], 8), ([*WOBBLE[:20], ""], 8)):
        write("t.csv", "time,a\n" + "".join(f"2026-01-{n + 1:02},{one}\n" for n, one in enumerate(values)))
        words = f"otava {command} t --config-file otava.yaml --since 2025-01-01 --fail-on-regression"
        assert perfsift(*words.split()).status == status


def test_the_example_workflow_cancels_no_run_of_main():
    workflow = yaml.safe_load((Path(__file__).parents[2] / "examples/github-actions/benchmarks.yml").read_text())
    is_pull_request = "github.event_name == 'pull_request'"
    assert workflow["concurrency"] == {
        "group": f"benchmarks-${{{{ {is_pull_request} && github.ref || github.run_id }}}}",
        "cancel-in-progress": f"${{{{ {is_pull_request} }}}}",
    }
    steps = [step.get("uses") or step["run"] for step in workflow["jobs"]["benchmarks"]["steps"]]
    assert "gh run list" in steps[steps.index("actions/cache/restore@v4") - 1]


@pytest.mark.parametrize(("name", "count"), [("a_s", 5), ("a_s", 40), ("latency", 5)])
def test_a_time_that_stays_0_has_failed_and_is_not_better(perfsift, main, gate, name, count):
    runs = table(**{name: [*WOBBLE[:20], *[0] * count]})
    status, out, err = perfsift("analyze", write("runs.csv", runs), "--fail-on-regression")
    assert (status, "better" in out, f"left out {count} runs" in out, "time of 0" in err) == (8, False, True, True)
    main(runs)
    assert gate(table(**{name: 0}))[:2] == (8, {name: "failed"})


def test_0_is_a_value_for_a_count_and_for_a_time_that_often_is(perfsift):
    runs = table(a_s=WOBBLE[:30], errors=[9] * 20 + [0] * 10, pause_ms=[0, 1] * 12 + [0] * 6)
    status, out, _ = perfsift("analyze", write("runs.csv", runs), "--fail-on-regression")
    assert (status, "better" in out, "left out" in out) == (0, True, False)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"a_s": [1, 1.3, 0.8, 1.1, 0.7, 1.2, 0.9, 1], "gc_s": [0] * 8}, "no series is steady enough"),
        ({"a_s": [0] * 8}, "is 0 in every run"),
        ({"a_s": [1] * 8 + [""] * 5}, "have no values"),
    ],
)
def test_analyze_does_not_pass_on_what_measures_nothing(perfsift, columns, words):
    outcome = perfsift("analyze", write("runs.csv", table(**columns)), "--fail-on-regression")
    assert (outcome.status, words in outcome.err) == (8, True)
