"""`perfsift prove`, with real git, a real interpreter and the sampler."""

import json
import signal
import subprocess
import sys

import pytest

from perfsift.cli import main
from tests.needs import need_bpf

RUN = f"{sys.executable} -S -c 'import app'"


@pytest.fixture
def regression(shop):
    """The ranked suspect edits `digest` harmlessly. The guilty commit hands it more rows from elsewhere."""
    need_bpf()
    app = "import work, sizes\nfor _ in range(10):\n    work.digest(range(sizes.rows()))\n"
    sizes = "def rows():\n    return {}\n"
    old = shop.commit("Run it", -1, **{"app.py": app, "sizes.py": sizes.format(80_000)})
    shop.innocent = shop.commit("Tidy up", shop.STEP - 3, "max(iter(rows))")
    shop.guilty = shop.commit("Fetch more", shop.STEP - 2, **{"sizes.py": sizes.format(400_000)})
    new = shop.commit("Add a helper", shop.STEP - 1, **{"helper.py": "def f(): pass"})
    shop.ingest(lambda bin: [(new if bin >= shop.STEP else old, 1, bin >= shop.STEP)])
    regression = shop.scan()
    assert regression["causes"][0]["id"] == shop.innocent
    return regression["id"]


def test_it_clears_the_suspect_bisects_and_the_proof_shows_everywhere(shop, regression):
    result = json.loads(
        shop.run("prove", regression, "--run", RUN, "--together", "--format", "json").rpartition("}")[0] + "}"
    )
    suspects = [(step["new"], step["outcome"]) for step in result["comparisons"] if step["purpose"] == "suspect"]
    assert (suspects[0], suspects[-1]) == ((shop.innocent, "cleared"), (shop.guilty, "proven"))
    assert 0 < result["cause"]["proof"]["low"] < result["cause"]["proof"]["rise"]

    [cause] = shop.scan(shop.END + 1)["causes"]
    assert (cause["id"], cause["score"], cause["proof"]["command"]) == (shop.guilty, 1, RUN)
    assert "400000" in cause["diff"]
    for format in ("text", "markdown", "html"):
        assert "when rerun" in shop.run("report", "--format", format)
    assert shop.checkout.git("worktree", "list").count("\n") == 0


def test_a_command_that_fails_hangs_or_does_something_else_proves_nothing(shop, regression, capsys):
    for options, status, words in [
        (["--run", "echo broken; exit 3"], 4, "status 3, after 'broken'"),
        (["--run", "sleep 60", "--timeout", "1s"], 4, "ran for more than 1 s"),
        (["--run", "test -e built", "--setup", "touch built"], 8, "never ran digest, or the sampler could not see it"),
    ]:
        assert main(["prove", regression, *options]) == status
        assert words in "".join(capsys.readouterr())
    assert shop.scan()["causes"][0]["proof"] is None

    shop.checkout.git("reset", "--hard", shop.innocent)
    assert main(["prove", regression, "--run", RUN]) == 4
    assert "on no branch or tag" in capsys.readouterr().err


def test_being_ended_leaves_no_worktree(shop, regression):
    ending = "sleep 1; kill $PPID; sleep 60"
    command = [sys.executable, "-m", "perfsift", "prove", regression, "--setup", ending, "--run", RUN]
    assert subprocess.run(command, timeout=50).returncode == 128 + signal.SIGTERM
    assert shop.checkout.git("worktree", "list").count("\n") == 0
