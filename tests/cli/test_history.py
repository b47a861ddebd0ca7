import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SLOW_AT, BROKEN = 23, 19
# Timed by the processor's clock, which a busy machine does not stretch as much.
PROGRAM = """import time
start = time.process_time()
sum(number * number for number in range({work}))
print("took", (time.process_time() - start) * 1000, "ms")
"""
STEP = "echo {revision} >> asked; n=$(echo {revision} | tr -d r); echo $((n < 37 ? 10 : 20))"


def git(*words, given=None):
    return subprocess.run(["git", "-C", "repo", *words], input=given, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def commits(perfsift):
    """Forty commits, of which one does twenty times the work, and one does not run. The checkout has local changes."""
    Path("repo").mkdir()
    git("init", "-q", "-b", "main")
    script = ""
    for number in range(40):
        source = "(" if number == BROKEN else PROGRAM.format(work=400_000 if number >= SLOW_AT else 20_000)
        script += f"commit refs/heads/main\ncommitter Dev <dev@example.com> {1_700_000_000 - number} +0000\n"
        script += f"data <<.\nChange {number}\n.\nM 644 inline bench.py\ndata {len(source)}\n{source}\n"
    git("fast-import", "--quiet", given=script)
    git("checkout", "-qf", "main")
    Path("repo/bench.py").write_text("work in progress")
    return git("rev-list", "--reverse", "main").split()


@pytest.fixture
def listed(perfsift):
    Path("revisions").write_text("".join(f"r{number}\n" for number in range(100)))
    return lambda run, budget, *more: perfsift(
        "history", "--revisions", "revisions", "--run", run, "--budget", budget, *more
    )


def test_a_real_timed_program_gives_the_planted_commit_and_the_checkout_is_untouched(perfsift, commits):
    hook = Path("repo/.git/hooks/post-checkout")
    hook.write_text(f"#!/bin/sh\ntouch {Path.cwd()}/hooked\n")
    hook.chmod(0o755)
    before = [git("status", "--porcelain", "--branch"), git("worktree", "list"), git("reflog")]
    run = f"test ! -e left-over && touch left-over && {sys.executable} -S bench.py"
    status, out, err = perfsift("history", "--repo", "repo", "--run", run, "--budget", 16, "--format", "json")
    assert (status, err) == (0, "")
    answer = json.loads(out)
    largest = max(answer["changes"], key=lambda change: change["after"] / change["before"])
    assert (largest["index"], largest["revision"], largest["pinned"]) == (SLOW_AT, commits[SLOW_AT], True)
    assert [one["revision"] for one in answer["revisions"]] == commits
    assert {at for at, one in enumerate(answer["revisions"]) if one["failure"]} == {BROKEN}
    assert "SyntaxError" in answer["revisions"][BROKEN]["failure"]
    assert [git("status", "--porcelain", "--branch"), git("worktree", "list"), git("reflog")] == before
    assert (Path("repo/bench.py").read_text(), Path("hooked").exists()) == ("work in progress", False)


def test_a_call_from_inside_the_checkout_adds_nothing_to_it(perfsift, commits, monkeypatch):
    monkeypatch.chdir("repo")
    assert perfsift("history", "--repo", ".", "--run", "echo 1", "--budget", 2).status == 0
    assert sorted(path.name for path in Path().iterdir()) == [".git", "bench.py"]


def test_a_run_that_destroys_its_worktree_harms_no_checkout_around_it(perfsift, commits, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(Path("repo").absolute()))
    assert perfsift("history", "--repo", "repo", "--run", "rm .git; echo 1", "--budget", 2).status == 0
    assert Path("repo/bench.py").read_text() == "work in progress"


def test_a_range_starts_at_its_baseline(perfsift, commits):
    words = "--range", "main~18..main~12", "--run", "wc -c < bench.py", "--budget", 9, "--format", "json"
    answer = json.loads(perfsift("history", "--repo", "repo", *words).out)
    assert [one["revision"] for one in answer["revisions"]] == commits[21:28]


def test_backfill_measures_only_the_commits_behind_a_change(perfsift, commits):
    rows = [f"{commits[at]},{(5 if at >= SLOW_AT else 1) + at % 3 / 100}\n" for at in [*range(10, 21), *range(30, 40)]]
    Path("results.csv").write_text("commit,seconds\n" + "".join(rows))
    words = "--backfill", "results.csv", "--run", "grep -o '[0-9]*000)' bench.py | tr -d ')'", "--budget", 30
    answer = json.loads(perfsift("history", "--repo", "repo", *words, "--format", "json").out)
    assert [one["revision"] for one in answer["revisions"]] == commits[20:31]
    assert [(change["revision"], change["pinned"]) for change in answer["changes"]] == [(commits[SLOW_AT], True)]
    assert answer["runs"] < 10


def test_a_larger_budget_goes_on_from_the_saved_runs(listed):
    assert "one of" in listed(STEP, 6).out
    status, out, err = listed(STEP, 14, "--fail-on-regression")
    assert (status, "resuming after 6 saved runs" in err) == (3, True)
    assert "(+100%) at this revision\n  r37\n" in out
    assert out.count("▲") == 2
    resumed = Path("asked").read_text().split()
    assert listed(STEP, 14, "--higher-is-better", "--fail-on-regression").status == 0
    listed(STEP, 14, "--fresh")
    assert Path("asked").read_text().split() == 2 * resumed
    assert len(resumed) == 14
    assert all("r37" in listed(STEP, 14, "--format", format).out for format in ("html", "markdown"))


def test_a_name_never_becomes_shell_syntax(listed):
    names = ["a; touch hit", "$(touch hit)", "'`touch hit`'", "-rf"]
    Path("revisions").write_text("\r\n".join(names), "utf-16")
    status, _, err = listed("echo {revision}; echo 1", 4)
    assert (status, '"$PERFSIFT_REVISION"' in err) == (4, True)
    assert listed('printf "%s\\n" "$PERFSIFT_REVISION" >> seen; echo 1', 4).status == 0
    assert (set(Path("seen").read_text().splitlines()), Path("hit").exists()) == (set(names), False)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


HANGS = "if [ {revision} = r0 ] && [ ! -e child ]; then sleep 600 & echo $! > child; wait; fi; echo 1"


def test_a_run_that_hangs_is_ended_with_its_children_and_shown(listed):
    assert "r0 was skipped: it timed out after 1s." in listed(HANGS, 4, "--timeout", "1s").out
    wait_until(lambda: not is_running(int(Path("child").read_text())))
    assert "r0 was skipped" in listed(HANGS, 4, "--timeout", "1s").out
    assert "skipped" not in listed(HANGS, 4, "--timeout", "1m").out


def worktrees():
    lines = git("worktree", "list", "--porcelain").splitlines()
    return [Path(line.removeprefix("worktree ")) for line in lines if line.startswith("worktree ")]


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long), signal.SIGKILL]
)
def test_an_interruption_leaves_no_process_or_worktree_and_keeps_the_finished_runs(perfsift, commits, number):
    child = Path("child").absolute()
    run = f"if [ {{revision}} = {commits[0]} ] && [ ! -e {child} ]; then sleep 600 & echo $! >{child}; wait; fi; echo 1"
    words = ["history", "--repo", "repo", "--run", run, "--budget", "3"]
    start = "import signal, sys, perfsift.cli as c; signal.signal(2, signal.default_int_handler); sys.exit(c.main())"
    with subprocess.Popen([sys.executable, "-c", start, *words]) as process:
        try:
            wait_until(lambda: child.exists() and child.read_text())
            assert perfsift("history", "--repo", "repo", "--run", "echo 1", "--budget", 2).status == 0
            _, worktree = worktrees()  # the second call has left alone the one in use
        finally:
            os.kill(process.pid, number)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    wait_until(lambda: not is_running(int(child.read_text())))
    assert worktree.exists() == (number == signal.SIGKILL)
    assert "resuming after 1 saved run;" in perfsift(*words).err
    assert (len(worktrees()), worktree.exists()) == (1, False)


def test_a_command_that_never_works_is_given_up_and_can_be_mended(listed):
    status, _, err = listed("echo >> asked; cat figure", 50)
    assert (status, "No such file" in err, len(Path("asked").read_text())) == (8, True, 6)
    Path("figure").write_text("1")
    assert "skipped" not in listed("echo >> asked; cat figure", 5).out


@pytest.mark.parametrize(
    ("lines", "words", "message"),
    [
        ("a\nb\na\n", ["--revisions", "revisions"], "revisions:3: 'a' is also on line 1"),
        ("a\n\n", ["--revisions", "revisions"], "fewer than two"),
        ("a\nb\n", ["--revisions", "revisions", "--budget", "1"], "--budget"),
        ("", ["--repo", "."], "Set --repo to a git checkout"),
        ("", [], "Give --repo"),
    ],
)
def test_mistakes_are_named(perfsift, lines, words, message):
    Path("revisions").write_text(lines)
    status, _, err = perfsift("history", "--run", "echo 1", "--budget", 5, *words)
    assert (status, message in err) == (4, True)


def test_each_version_of_the_script_has_its_own_runs(perfsift):
    Path("revisions").write_text("".join(f"r{n}\n" for n in range(4)))

    def mapped(figure):
        Path("bench.sh").write_text(f"echo {figure}")
        words = "--revisions", "revisions", "--run", "sh bench.sh; true >> log", "--budget", "3", "--format", "json"
        _, out, err = perfsift("history", *words)
        return round(json.loads(out)["revisions"][0]["estimate"]), "resuming" in err

    assert [mapped(figure) for figure in (10, 20, 10, 20)] == [(10, False), (20, False), (10, True), (20, True)]
