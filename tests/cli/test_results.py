import json
import re
import subprocess
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml

from perfsift.bench.detectors.registry import DEFAULT, create
from perfsift.bench.measurements import KEY, Measurements, Run, Track
from perfsift.bench.results.baseline import baseline_of
from perfsift.bench.results.storage import Results
from perfsift.cli import reading
from perfsift.config.file import load_config
from perfsift.store import Store
from perfsift.tables.quantities import convert
from tests.cli.temporary_git import git

NOISE = np.random.default_rng(1).normal(0, 0.005, 200)

pytestmark = pytest.mark.usefixtures("outside_ci")


@pytest.fixture
def results(perfsift):
    """Runs `results` on one run with these times, as hyperfine would have written it."""

    def run(words, **times):
        rows = [{"command": name, "median": value, "user": 0, "system": 0} for name, value in times.items()]
        Path("run.json").write_text(json.dumps({"results": rows}))
        return perfsift("results", *words.split(), *["run.json"] * bool(times))

    return run


@pytest.fixture
def history(perfsift):
    """Stores a table of runs, whose levels get a little noise."""

    def add(levels, words="", commits=None, name="sort_s", noise=NOISE):
        commits = commits or [f"c{n}" for n in range(len(levels))]
        rows = [f"{commits[n]},{1772323200 + 3600 * n},{level * (1 + noise[n])}\n" for n, level in enumerate(levels)]
        Path("history.csv").write_text(f"commit,time,{name}\n" + "".join(rows))
        outcome = perfsift("results", "add", "history.csv", *words.split())
        assert outcome.status == 0, outcome.err
        return outcome

    return add


def statuses(outcome):
    return {one["metric"]: one["status"] for one in json.loads(outcome.out)["benchmarks"]}


def reported(perfsift):
    return json.loads(perfsift("report", "--all", "--format", "json").out)["regressions"]


def stored(perfsift):
    histories = json.loads(perfsift("results", "list", "--format", "json").out)["histories"]
    return {(one["branch"], one["machine"]): one["runs"] for one in histories}


def commits(count, changing=None):
    """A line of commits whose dates are out of order. At most one changes any code."""
    git("init", "-q", "-b", "main")
    stream = "".join(
        f"commit refs/heads/main\ncommitter A <a@example.com> {1772323200 + n * 7 % 30} +0000\ndata 0\n"
        + "M 644 inline sort.py\ndata 6\nx = 1\n" * (n == changing)
        for n in range(count)
    )
    subprocess.run(["git", "fast-import", "--quiet"], input=stream, text=True, check=True)
    return git("rev-list", "--reverse", "main").split()


def test_a_run_is_compared_with_the_last_stable_stretch(results, history, perfsift):
    history([2] * 20 + [1] * 20)
    gate = "compare --branch fix --fail-on-regression --format json"
    for value, status, code in ((1.2, "regression", 3), (1.005, "unchanged", 0), (0.8, "improvement", 0)):
        outcome = results(gate, sort_s=value)
        assert (outcome.status, statuses(outcome)) == (code, {"sort_s": status})
    baseline = json.loads(outcome.out)["benchmarks"][0]["baseline"]
    assert (baseline["runs"], baseline["mean"]) == (20, pytest.approx(1, abs=0.01))
    assert results("compare --branch fix", sort_s=1.2).status == 0
    assert stored(perfsift) == {("main", "default"): 40}


def test_a_baseline_of_9_10_and_11_has_a_deviation_of_1(results):
    for value in (9, 10, 11):
        results("add", sort=value)
    [judged] = json.loads(results("compare --branch fix --format json", sort=17).out)["benchmarks"]
    assert (judged["baseline"]["deviation"], judged["status"]) == (1, "undecided")


def test_two_suites_under_one_name_keep_their_baselines(results):
    for n in range(5):
        results(f"add --revision c{n}", sort=1 + NOISE[n])
        results(f"add --revision c{n}", find=5 + NOISE[n])
    outcome = results("add --fail-on-regression --format json", sort=2)
    assert (outcome.status, statuses(outcome)) == (3, {"sort": "regression"})


@pytest.mark.parametrize("form", ["text", "json", "markdown"])
def test_a_missing_baseline_is_stated_and_never_passes_the_gate(results, history, form):
    history([1] * 5, "--machine big")
    outcome = results(f"compare --branch fix --fail-on-regression --format {form}", sort_s=1)
    assert outcome.status == 8
    assert "No baseline for sort_s" in outcome.out + outcome.err
    assert "benchmarks (main, big)" in outcome.out + outcome.err
    gate = "compare --branch fix --machine big --fail-on-regression"
    assert results(gate, sort_s=1, new=1).status == 8
    assert results(f"{gate} --allow-missing-baseline", sort_s=1, new=1).status == 0
    assert results(f"{gate} --allow-missing-baseline", sort_s=None).status == 8


def test_a_summary_stores_nothing_twice(results, perfsift):
    results("add --summary summary.md", **{"@all|<b>": 1})
    assert stored(perfsift) == {("main", "default"): 1}
    summary = Path("summary.md").read_text()
    assert (summary.count("### "), "@all" in summary, "|<b>" in summary) == (1, False, False)
    assert "has these results already" in results("add", **{"@all|<b>": 1}).out
    assert stored(perfsift) == {("main", "default"): 1}


def test_nothing_is_written_unless_the_threshold_is_crossed(results, history):
    history([1] * 20)
    words = "compare --branch fix --only-regressions --min-change 30% --format markdown --summary summary.md"
    assert (results(words, sort_s=1.04), Path("summary.md").exists()) == ((0, "", ""), False)
    assert "**regression**" in results(words, sort_s=1.4).out


def test_a_growing_table_adds_only_its_new_rows_and_units_convert(results, history, perfsift):
    history([1] * 5)
    assert "Stored 1 value." in history([1] * 6).out
    Path("run.csv").write_text("name,value,unit\nsort_s,1001,ms\n")
    assert statuses(results("add run.csv --format json")) == {"sort_s": "unchanged"}
    exported = [json.loads(line) for line in results("export").out.splitlines()]
    assert [(one["unit"], round(one["value"], -2)) for one in exported] == [("ms", 1000)] * 7
    Path("all.jsonl").write_text(results("export").out)
    assert "Stored 7 values" in results("add all.jsonl --suite copy").out


def test_regressions_of_the_base_reach_the_report_keep_their_id_and_recover(results, history, perfsift):
    history([1] * 30 + [1.2] * 10, "--branch fix")
    assert reported(perfsift) == []
    assert "main has 1 open regression" in history([1] * 30 + [1.2] * 10).out
    [opened] = reported(perfsift)
    assert (opened["service"], opened["subroutine"], opened["status"]) == ("benchmarks", "sort_s", "open")
    assert (opened["started"], opened["after"]) == ("2026-03-02T06:00:00Z", pytest.approx(1.2, abs=0.01))
    levels = [1] * 30 + [1.2] * 20 + [1] * 20 + [1.5] * 20
    for length, expected in ((50, ["open"]), (70, ["recovered"]), (90, ["recovered", "open"])):
        history(levels[:length])
        found = sorted(reported(perfsift), key=lambda one: one["started"])
        assert ([one["status"] for one in found], found[0]["id"]) == (expected, opened["id"])


def test_a_fall_in_throughput_is_a_regression(history, perfsift):
    history([100] * 20 + [80] * 20, name="rps")
    assert [round(one["after"]) for one in reported(perfsift)] == [80]


def test_a_pull_request_on_github_needs_no_flags(results, history, perfsift, monkeypatch):
    history([1] * 10, "--branch release --base release")
    for name, value in {"HEAD_REF": "release", "BASE_REF": "release", "SHA": "abc"}.items():  # from a fork
        monkeypatch.setenv(f"GITHUB_{name}", value)
    for value in (1.3, 1.31):
        results("add", sort_s=value)
    judged = json.loads(results("compare --format json").out)
    assert (judged["branch"], judged["base"], judged["revision"]) == ("pull-request/release", "release", "abc")
    assert [(one["status"], one["value"]) for one in judged["benchmarks"]] == [("regression", pytest.approx(1.305))]
    assert stored(perfsift)["release", "default"] == 10


def test_the_baseline_ends_where_the_branch_began(results, history):
    line = commits(40)
    history([2] * 20 + [1] * 20, commits=line)
    git("checkout", "-q", "-b", "fix", line[15])
    assert statuses(results("compare --format json", sort_s=2)) == {"sort_s": "regression"}
    assert statuses(results("compare --format json --repo .", sort_s=2)) == {"sort_s": "unchanged"}
    git("checkout", "-q", "--detach")
    assert "no branch is checked out" in results("add", sort_s=2).err


def test_a_rewritten_base_is_named(results, history):
    history([1] * 10, commits=commits(10))
    git("checkout", "-q", "--orphan", "rewritten")
    git("commit", "--allow-empty", "-m", "Start again")
    outcome = results("compare --repo . --fail-on-regression --allow-missing-baseline", sort_s=1)
    assert (outcome.status, "history was rewritten" in outcome.err) == (8, True)


def test_tiny_times_are_shown_in_a_readable_unit(results, history):
    history([2e-6] * 10, noise=[0] * 10)
    assert re.search(r"2 µs +3 µs +\+50% +1.98 to 2.02", results("compare --branch fix", sort_s=3e-6).out)


def test_rebased_history_is_ordered_by_ancestry(perfsift, caplog):
    line = commits(30)
    days = np.random.default_rng(0).permutation(30) + 1
    rows = [f"2026-03-{days[n]:02},{line[n][:9]},{1.2 if n >= 17 else 1}\n" for n in np.argsort(days)]
    Path("runs.csv").write_text("date,commit,value\n2026-02-01,feedfeed1,1\n" + "".join(rows))
    git("checkout", "-q", line[3])
    reading.add_reading(parser := ArgumentParser())
    [series] = reading.read(parser.parse_args(["runs.csv", "--repo", "."]))
    assert [run.revision for run in series.runs] == ["feedfeed1"] + [commit[:9] for commit in line]
    assert series.values.tolist() == [1] * 18 + [1.2] * 13
    assert "lacks 1 commit, such as feedfeed1" in caplog.text


def test_several_writers_lose_nothing_while_files_are_merged(perfsift):
    store, track = Results(Store.of(load_config(None))), Track("s", "../a/b", "m")

    def add(n):
        return store.add(track, [Measurements("", "a", np.array([n]), [Run(time=n, attributes={KEY: str(n)})])])

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(add, range(40))) == 40
    assert (add(7), store.tracks()) == (0, [track])
    assert store.history(track, convert)[0].values.tolist() == list(range(40))
    assert len(list(Path("store").rglob("*.parquet"))) <= 20


def is_flagged(values, new):
    series = Measurements("", "a", np.asarray(values, float), [Run()] * len(values))
    return new > baseline_of(series, create(DEFAULT, {}), np.array([new]), 0, 0.01).high


def test_a_change_of_the_base_is_not_blamed_on_a_branch():
    steady = list(100 + 100 * NOISE[:40])
    for latest in ([120], [120, 121], [120, 121, 119]):
        assert [is_flagged(steady + latest, new) for new in (100, 120, 150)] == [False, False, True]
    assert is_flagged([*steady, 300], 120)  # one stalled run is no new level


def test_unchanged_runs_are_rarely_flagged_and_slower_ones_mostly():
    trials = np.random.default_rng(2).normal(100, 2, (150, 31))
    assert np.mean([is_flagged(one[:-1], one[-1]) for one in trials]) <= 0.03
    assert np.mean([is_flagged(one[:-1], one[-1] + 10) for one in trials]) >= 0.95


def test_the_example_workflow_gates_a_pull_request(perfsift, history, monkeypatch):
    workflow = yaml.safe_load((Path(__file__).parents[2] / "examples/github-actions/benchmarks.yml").read_text())
    lines = [line for step in workflow["jobs"]["benchmarks"]["steps"] for line in step.get("run", "").splitlines()]
    commands = [line.replace('"$GITHUB_STEP_SUMMARY"', "summary.md").split(" > ")[0] for line in lines]
    add, gate, comment = (line.split()[1:] for line in commands if line.startswith("perfsift"))
    history([1] * 9, commits=commits(10))
    Path("bench.json").write_text('{"sort_s": 1}')
    assert perfsift(*add).status == 0
    for name, value in {"HEAD_REF": "fix", "BASE_REF": "main"}.items():
        monkeypatch.setenv(f"GITHUB_{name}", value)
    Path("bench.json").write_text('{"sort_s": 2}')
    assert (perfsift(*gate).status, "**regression**" in perfsift(*comment).out) == (3, True)
    assert re.findall("### .*", Path("summary.md").read_text()) == [
        "### benchmarks: 1 unchanged",
        "### benchmarks: 1 regression",
    ]


def test_no_benchmark_slips_past_the_gate_unmentioned(results):
    Path("a.csv").write_text("commit,sort\nc1,1\n")
    Path("b.csv").write_text("commit,find\nc2,1\n")
    assert set(statuses(results("compare a.csv b.csv --format json"))) == {"sort", "find"}
    Path("a.csv").write_text("commit,old,failed,sort\nc1,1,1,1\nc2,,1,1\nc3,,,1\n")
    assert statuses(results("compare a.csv --format json")) == {"failed": "no-value", "sort": "no-baseline"}


def test_a_regression_names_its_commit_and_is_announced_once(history, perfsift, monkeypatch):
    posts = []
    monkeypatch.setattr("httpx.request", lambda *_, **details: posts.append(details) or httpx.Response(200))
    monkeypatch.setenv("HOOK", "http://hook.invalid/")
    Path("pipeline.yaml").write_text("notify: {webhook: [{url_env: HOOK}], max_age: 3600d}")
    line = commits(41, changing=20)
    for length in (40, 41):
        history([1] * 20 + [1.2] * (length - 20), "--repo .", line)
    [regression] = reported(perfsift)
    assert regression["causes"][0]["id"] == line[20]
    assert [regression["id"] in str(post) for post in posts] == [True]
