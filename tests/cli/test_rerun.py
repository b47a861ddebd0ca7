"""`results compare --rerun`, with real commands and worktrees, and the slow modes that the gate allows for."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from perfsift.bench.results.rerun import function_of
from tests.cli.temporary_git import git

NOISE = 1 + np.random.default_rng(1).normal(0, 0.003, (12, 3))
# Prints the costs in the checkout, or those of `cost.$PERFSIFT_SIDE`, with a little noise, and logs what it was asked.
BENCH = """
log=$1/asked; echo "$PERFSIFT_SIDE $PERFSIFT_REGEX" >> "$log"
read -r sort find < "${2:-cost}" || exit 7
echo sort_s,find_s; echo "${sort}0$(( $(wc -l < "$log") % 7 )),$find"
"""

pytestmark = pytest.mark.usefixtures("outside_ci")


def write(name, rows, names=("sort_s", "find_s", "load_s")):
    rows = np.atleast_2d(rows)
    lines = [",".join(map(str, [n, *row])) for n, row in enumerate(rows)]
    Path(name).write_text("\n".join([",".join(["run", *names[: rows.shape[1]]]), *lines]) + "\n")
    return name


@pytest.fixture
def store(perfsift):
    return lambda rows: perfsift("results", "add", write("main.csv", rows), "--branch", "main")


@pytest.fixture
def gate(perfsift):
    def compare(first, *flags):
        words = ["compare", write("new.csv", first), "--branch", "fix", "--fail-on-regression", "--format", "json"]
        outcome = perfsift("results", *words, *flags)
        answer = json.loads(outcome.out)
        return outcome.status, {found["metric"]: found for found in answer["benchmarks"]}, answer

    return compare


@pytest.fixture
def branch():
    """Makes main and a branch whose `sort` costs so much, and returns the command that measures a checkout."""

    def make(on_main, on_branch):
        git("init", "-q", "-b", "main")
        Path("bench.sh").write_text(BENCH)
        for name, cost in (("main", on_main), ("fix", on_branch)):
            git("checkout", "-q", "-B", name)
            Path("cost").write_text(f"{cost} 1.0\n")
            Path("name").write_text(name)
            git("add", "bench.sh", "cost", "name")
            git("commit", "-qm", name)
        return f"sh bench.sh {Path.cwd()}"

    return make


def asked():
    return Path("asked").read_text().splitlines()


def test_a_slow_mode_of_one_benchmark_widens_the_others_but_the_margin_still_shows(store, gate, perfsift):
    store(NOISE[:9])
    assert [gate([rise, 1, 1])[0] for rise in (1.03, 1.05)] == [0, 3]  # nine runs cannot rule out a small one
    store(NOISE[9:] * [[1, 1, 1], [1, 1.2, 1], [1, 1, 1]])
    status, found, _ = gate([1.05, 1, 1])
    assert (status, found["sort_s"]["status"], found["sort_s"]["suspect"]) == (0, "unchanged", True)
    assert "--rerun can settle it" in perfsift("results", "compare", "new.csv", "--branch", "fix").out
    assert [gate(run)[0] for run in ([1.1, 1, 1], [1, 1.1, 1])] == [3, 3]
    assert gate([1.05, 1, 1], "--rerun", r"printf 'sort_s\n1.05\n'")[0] == 3


def test_five_noisy_benchmarks_that_all_rise_fail_together(perfsift):
    names = [f"b{n}_s" for n in range(5)]
    runs = np.exp(np.random.default_rng(0).normal(0, 0.08, (4, 5)))
    perfsift("results", "add", write("main.csv", runs, names), "--branch", "main")
    write("new.csv", runs.mean(axis=0) * np.linspace(1.12, 1.38, 5), names)
    compare = ["results", "compare", "new.csv", "--branch", "fix", "--fail-on-regression"]
    for flags in ([], ["--rerun", "cat new.csv"]):
        outcome = perfsift(*compare, *flags)
        assert (outcome.status, "5 benchmarks together" in outcome.out) == (3, True)
    assert perfsift(*compare, "--rerun", f"cat {write('usual.csv', runs.mean(axis=0), names)}").status != 3


@pytest.mark.parametrize(("cost", "status"), [("1.0", 0), ("1.3", 3)])
def test_only_the_suspect_runs_again_by_turns_with_the_base(store, gate, branch, cost, status):
    store(NOISE[:, :2])
    found, judged, answer = gate([1.3, 1], "--rerun", branch("1.0", cost))
    assert (found, asked()[:6]) == (status, ["base sort_s", "head sort_s"] * 3)
    assert status == 3 or len(asked()) == 6  # a confirmed slowdown is then profiled
    assert (judged["sort_s"]["first_value"], judged["find_s"]["first_value"]) == (1.3, None)
    assert (answer["reruns"]["turns"], answer["reruns"]["base_revision"]) == (3, git("rev-parse", "main"))
    assert len(git("worktree", "list").splitlines()) == 1


def test_nothing_runs_again_without_a_suspect(store, gate):
    store(NOISE[:, :2])
    status, _, answer = gate([1, 1], "--rerun", "touch ran")
    assert (status, answer["reruns"], Path("ran").exists()) == (0, None, False)


def test_a_slower_machine_is_no_regression_but_a_command_that_ignores_the_checkout_clears_nothing(store, gate, branch):
    store(NOISE[:, :2])
    status, _, answer = gate([1.3, 1], "--rerun", branch("1.3", "1.3"))
    assert (status, "base is itself slower" in answer["reruns"]["notes"][0]) == (0, True)
    status, _, answer = gate([1.3, 1], "--rerun", f"sh {Path.cwd()}/bench.sh {Path.cwd()} {Path.cwd()}/cost")
    assert (status, answer["reruns"]["base_revision"]) == (3, None)


@pytest.mark.parametrize(("cost", "status"), [("1.0", 0), ("1.3", 3)])
def test_reruns_need_no_history(gate, branch, cost, status):
    assert gate([float(cost), 1], "--rerun", branch("1.0", cost))[0] == status


def test_a_base_that_does_not_run_leaves_the_history(store, gate, branch):
    store(NOISE[:, :2])
    status, _, answer = gate([1.3, 1], "--rerun", f"grep -q fix name && {branch('1.0', '1.0')}")
    assert (status, asked()) == (0, ["head sort_s"] * 3)
    assert "base could not be run: it exited with status 1" in answer["reruns"]["notes"][0]


@pytest.mark.parametrize("command", ["exit 1", "true", "echo nonsense", r"printf 'other_s\n1\n'"])
def test_a_rerun_without_results_lets_no_regression_through(store, gate, command):
    store(NOISE[:, :2])
    status, _, answer = gate([1.3, 1], "--rerun", command)
    assert (status, answer["reruns"]["notes"][0].startswith("A rerun failed")) == (3, True)


def test_a_file_that_the_command_writes_again_is_read_and_put_back(store, gate):
    store(NOISE[:, :2])
    assert gate([1.3, 1], "--rerun", r"echo running; printf 'sort_s\n1.0012\n' > new.csv")[0] == 0
    assert Path("new.csv").read_text() == "run,sort_s,find_s\n0,1.3,1.0\n"


def test_a_folder_of_results_is_put_back(store, perfsift):
    store(NOISE[:, :2])
    Path("out").mkdir()
    first = Path(write("out/1.csv", [1.3, 1])).read_text()
    command = r"printf 'sort_s\n1.0012\n' | tee out/1.csv > out/2.csv"
    assert perfsift("results", "compare", "out", "--branch=fix", "--fail-on-regression", "--rerun", command).status == 0
    assert {file.name: file.read_text() for file in Path("out").iterdir()} == {"1.csv": first}


@pytest.mark.parametrize("sources", ["src", "code"])
def test_python_imports_the_base_though_the_checkout_is_on_its_path(gate, branch, monkeypatch, sources):
    branch("1.0", "1.0")
    Path(sources).mkdir()
    for name, cost in (("main", 1.0), ("fix", 1.3)):
        git("checkout", "-q", "-B", name)
        Path(sources, "speed.py").write_text(f"print('sort_s', {cost}, sep='\\n')")
        git("add", sources)
        git("commit", "-qm", name)
    monkeypatch.setenv("PYTHONPATH", str(Path(sources).resolve()))
    status, _, answer = gate([1.3], "--allow-missing-baseline", "--rerun", f"{sys.executable} -Sm speed")
    assert (status, answer["reruns"]["base_revision"]) == (3, git("rev-parse", "main"))


def test_the_base_gets_the_folder_that_its_results_go_to(perfsift, branch):
    command = branch("1.0", "1.0") + " > out/new.csv"
    Path("out").mkdir()
    words = ["compare", write("out/new.csv", [1, 1]), "--branch=fix", "--fail-on-regression", "--rerun", command]
    assert perfsift("results", *words).status == 0


@pytest.mark.parametrize(("ending", "status"), [("true", 0), ("kill $PPID; sleep 60", 143)])
def test_the_checkout_stays_as_it_was_also_if_the_job_is_cancelled(branch, monkeypatch, ending, status):
    def checkout():
        questions = ("status -sb", "diff", "diff --cached", "for-each-ref", "worktree list", "reflog")
        return [git(*words.split()) for words in questions], Path("new.csv").read_text()

    command = branch("1.0", "1.0")
    Path(".git/info/exclude").write_text("asked\n")
    Path("name").write_text("staged")
    git("add", "name")
    Path("name").write_text("not staged")
    Path("temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("temporary").resolve()))  # so that git finds the checkout from there
    write("new.csv", [1, 1])
    before = checkout()
    command = f'[ "$PERFSIFT_SIDE" = head ] || git reset -q --hard; {command} > new.csv || exit; '
    command += f'[ "$PERFSIFT_SIDE" = base ] || {{ {ending}; }}'
    words = ["results", "compare", "new.csv", "--fail-on-regression", "--rerun", command]
    assert subprocess.run([sys.executable, "-m", "perfsift", *words], check=False).returncode == status
    assert checkout() == before


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("tests/test_a.py::TestSort::test_big[a.b-10]", "test_big"),
        ("example.com/x/y.BenchmarkGet/size=1.5-4 B/op", "BenchmarkGet"),
        ("org.example.BenchmarkSort.quick size=10", "quick"),
        ("BM_copy<int>/8 cpu_time", "BM_copy"),
        ("$(rm x)", ""),
    ],
)
def test_a_filter_gets_plain_names_only(name, function):
    assert function_of(name) == function
