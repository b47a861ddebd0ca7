import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.wheels import METHODS, needs_ruptures

STEP = np.repeat([3.0, 6.0], 15) + np.random.default_rng(4).normal(0, 0.1, 30)


def write(name="results.csv", **columns):
    rows = [",".join("" if cell is None else str(cell) for cell in row) for row in zip(*columns.values(), strict=True)]
    Path(name).write_text("\n".join([",".join(columns), *rows, ""]))
    return name


@pytest.fixture
def analyze(perfsift):
    def run(*words):
        outcome = perfsift("analyze", *words, "--format", "json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return run


def indexes(answer):
    return [[change["index"] for change in series["changes"]] for series in answer["series"]]


def test_a_change_has_its_size_direction_and_range_and_empty_rows_count(analyze):
    values = [None, *STEP[:15], None, None, *STEP[15:]]
    [series] = analyze(write(run=range(100, 133), latency=values))["series"]
    [change] = series["changes"]
    assert (series["source"], series["metric"]) == ("results.csv", "latency")
    assert (change["index"], change["run"], change["regression"]) == (18, "118", True)
    assert (change["before"], change["after"]) == pytest.approx((STEP[:15].mean(), STEP[15:].mean()))
    assert 2.8 < change["interval"][0] < 3 < change["interval"][1] < 3.2
    assert [end["index"] for end in change["range"].values()] == [15, 18]


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"levene", "zero", "periodic"}))
def test_every_method_reports_a_plain_step_in_every_format(perfsift, analyze, method):
    words = write(run=[f"build-{at}" for at in range(30)], value=STEP), "--method", method
    assert indexes(analyze(*words)) == [[15]]
    for format in ("text", "markdown", "html"):
        outcome = perfsift("analyze", *words, "--format", format)
        assert (outcome.status, "1 regression" in outcome.out, "build-15" in outcome.out.replace("\\", "")) == (
            0,
            True,
            True,
        )


def test_text(perfsift):
    file = write(run=range(30), latency_s=STEP / 1e6, throughput=[100] * 15 + [110] * 15, new=[None] * 28 + [1, 2])
    assert perfsift("analyze", file).out.splitlines() == [
        "1 regression and 1 other change in 2 series",
        "",
        "At run 15",
        "  latency_s   ▁▂▁▁▁▁▁▂▁▁█▇▇▇▇██▇▇▇  +99.6% worse  2.994 → 5.977 µs (95%: +96.7% to +102%)",
        "  throughput  ▁▁▁▁▁▁▁▁▁▁██████████  +10% better  100 → 110",
        "",
        "new in results.csv: too little data: 2 values, and it takes 6.",
    ]


@pytest.mark.parametrize("method", [pytest.param(["pelt", "--set", "min_size=8"], marks=needs_ruptures), ["default"]])
def test_short_series_are_named_and_the_others_analysed(analyze, method):
    short = {f"has_{count}": [2.5] * count + [None] * (30 - count) for count in (1, 4)}
    files = write(run=range(30), **short, whole=STEP), write("none.csv", run=range(3), value=[None] * 3)
    answer = analyze(*files, "--method", *method)
    assert [(one["problem"] or "")[:15] for one in answer["series"]] == ["too little data"] * 2 + [
        "",
        "too little data",
    ]
    assert indexes(answer) == [[], [], [15], []]
    assert not answer["complete"]


def test_changes_at_one_revision_are_one_alert_across_metrics_and_files(analyze):
    commits = [f"abc{at:04}" for at in range(30)]
    vague = [9, 11] * 7 + [15.2] + [19, 21] * 7 + [20]
    first = write("a.csv", commit=commits, wall=STEP, vague=vague, later=np.repeat([1, 2], [24, 6]))
    answer = analyze(first, write("b.csv", commit=commits[3:], memory=STEP[3:]))
    assert indexes(answer) == [[15], [14], [24], [12]]
    assert [(one["revision"], len(one["changes"])) for one in answer["alerts"]] == [("abc0015", 3), ("abc0024", 1)]


@pytest.mark.parametrize(
    ("values", "flags", "status"),
    [
        (STEP, [], 3),
        (STEP[::-1], [], 0),
        (STEP[::-1], ["--higher-is-better", "value"], 3),
        ([*STEP, *STEP[:15]], [], 0),
        (STEP, ["--recent", "15"], 3),
        (STEP, ["--recent", "14"], 0),
        (STEP, ["--min-change", "150%"], 0),
        (STEP[:3], [], 8),
    ],
)
def test_the_gate_fails_on_what_has_not_recovered_and_when_it_cannot_look(perfsift, values, flags, status):
    file = write(run=range(len(values)), value=values)
    assert perfsift("analyze", file, *flags, "--fail-on-regression").status == status
    assert perfsift("analyze", file, *flags).status == 0


def commit_all(edits):
    """A line of commits whose dates are shuffled, as after a rebase. Returns their hashes and dates."""
    dates = (1_700_000_000 + 3600 * np.random.default_rng(0).permutation(len(edits))).tolist()
    stream = "".join(
        f"commit refs/heads/main\ncommitter CI <ci@example.com> {date} +0000\ndata {len(title)}\n{title}\n"
        f"M 644 inline {file}\ndata {len(code)}\n{code}\n"
        for date, (title, file, code) in zip(dates, edits, strict=True)
    )
    quiet = {"env": os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}, "check": True, "text": True, "capture_output": True}
    subprocess.run(["git", "init", "-b", "main", "repo"], **quiet)
    subprocess.run(["git", "-C", "repo", "fast-import"], input=stream, **quiet)
    return subprocess.run(["git", "-C", "repo", "rev-list", "--reverse", "main"], **quiet).stdout.split(), dates


def routine(count):
    return [(f"Adjust limit {at}", "limits.py", f"def limit():\n    return {at}\n") for at in range(count)]


def test_rebased_history_is_read_in_order_of_ancestry(analyze):
    commits, dates = commit_all(routine(30))
    values = np.repeat([100, 120], [17, 13]) + np.random.default_rng(0).normal(size=30)
    order = np.argsort(dates)
    file = write(commit=np.array(commits)[order], time=np.array(dates)[order], value=values[order])
    [change] = analyze(file, "--repo", "repo")["series"][0]["changes"]
    assert (change["index"], change["revision"]) == (17, commits[17])
    assert [cause["id"] for cause in change["causes"]] == [commits[17]]


def test_commits_between_two_runs_are_ranked(perfsift, analyze):
    edits = routine(90)
    edits[43] = "Simplify", "invoices.py", "def render_invoice():\n    return sorted(lines)\n"
    edits[44] = "Describe render_invoice", "README.md", "render_invoice is quick\n"
    commits, _ = commit_all(edits)
    words = write(commit=commits[::3], render_invoice=STEP), "--repo", "repo"
    [change] = analyze(*words)["series"][0]["changes"]
    assert [end["revision"] for end in change["range"].values()] == [commits[42], commits[45]]
    assert change["causes"][0]["id"] == commits[43]
    assert change["causes"][0]["score"] > 0.8
    assert f"{commits[43][:10]} Simplify" in perfsift("analyze", *words).out


def git(*words):
    identity = "-c", "user.name=CI", "-c", "user.email=ci@example.com"
    return subprocess.check_output(["git", *identity, *words], text=True, stderr=subprocess.DEVNULL).strip()


def test_a_commit_of_a_merged_branch_is_named(analyze):
    edits = routine(30)
    edits[15] = "Sort the lines", "invoices.py", "def render_invoice():\n    return sorted(lines)\n"
    commits, _ = commit_all(edits)
    merged = commits[:15]
    for commit in commits[15:]:  # main takes each in by a merge, and only main is measured
        parents = "-p", merged[-1], "-p", commit
        merged.append(git("-C", "repo", "commit-tree", f"{commit}^{{tree}}", *parents, "-m", "Merge"))
    git("-C", "repo", "update-ref", "refs/heads/main", merged[-1])
    [change] = analyze(write(commit=merged, render_invoice=STEP), "--repo", "repo")["series"][0]["changes"]
    assert (change["revision"], change["causes"][0]["id"]) == (merged[15], commits[15])


def test_a_shallow_clone_is_named_and_blames_nothing_that_it_lacks(perfsift):
    commits, _ = commit_all(routine(30))
    git("clone", "--depth", "15", Path("repo").absolute().as_uri(), "shallow")
    outcome = perfsift("analyze", write(commit=commits, value=STEP), "--repo", "shallow", "--format", "json")
    [change] = json.loads(outcome.out)["series"][0]["changes"]
    assert (change["revision"], change["causes"]) == (commits[15], [])
    assert "lacks 15 commits" in outcome.err
    assert "shallow" in outcome.err


def test_a_steady_drift_is_no_change_but_is_stated(perfsift, analyze):
    noise = np.random.default_rng(0).normal(size=200)
    file = write(run=range(200), creeping=100 + noise + np.arange(200) / 4, steady=100 + noise)
    creeping, steady = analyze(file)["series"]
    assert (creeping["changes"], steady["drift"]) == ([], None)
    assert (creeping["drift"]["index"], creeping["drift"]["regression"]) == (0, True)
    assert creeping["drift"]["after"] - creeping["drift"]["before"] == pytest.approx(40, abs=1)
    assert "creeping in results.csv: no step, but it has drifted by +38" in perfsift("analyze", file).out
    assert analyze(file, "--min-change", "50%")["series"][0]["drift"] is None


def test_replicates_let_perfherder_judge_a_few_runs(analyze):
    rng = np.random.default_rng(0)
    for at, level in enumerate([1, 1, 1, 1.2, 1.2, 1.2]):
        times = (level + rng.normal(0, 0.01, 8)).tolist()
        result = {
            "command": "build",
            "mean": np.mean(times),
            "median": np.median(times),
            "times": times,
            "user": 1,
            "system": 0,
        }
        Path(f"run{at}.json").write_text(json.dumps({"results": [result]}))
    words = *sorted(Path().glob("run*.json")), "--method", "perfherder"
    assert analyze(*words)["series"][0]["problem"].startswith("too little data")
    assert indexes(analyze(*words, "--set", "replicates=true")) == [[3]]


@pytest.mark.parametrize("method", [[], ["--method", "bocpd"]])
def test_online_changes_say_when_they_were_noticed(analyze, method):
    values = np.repeat([50.0, 60.0], 80) + np.random.default_rng(0).normal(size=160)
    [change] = analyze(write(run=range(160), value=values), "--online", *method)["series"][0]["changes"]
    assert change["index"] == pytest.approx(80, abs=1)
    assert 80 <= change["detected"] <= 95


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "pelts"], "Did you mean pelt?"),
        (["--follow"], "--online --follow -"),
        (["--recent", "0"], "1 or more"),
    ],
)
def test_wrong_flags_are_explained(perfsift, flags, words):
    outcome = perfsift("analyze", write(run=range(30), value=STEP), *flags)
    assert (outcome.status, words in outcome.err) == (4, True)


def test_a_small_file_loads_no_heavy_library(perfsift):
    file = write(run=range(30), value=STEP)
    code = f"import sys; from perfsift.cli import main; main(['analyze', '{file}']); print(*sys.modules)"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment).split()
    assert "worse" in loaded
    assert {"scipy", "sklearn", "pandas", "pyarrow", "duckdb", "ray", "river", "ruptures"}.isdisjoint(loaded)
