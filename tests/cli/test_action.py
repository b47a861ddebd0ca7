"""The GitHub Action's own steps on a shallow clone of a pull request, and the profile of a confirmed slowdown."""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import yaml

from perfsift.bench.results.profiling import Sampled, _with_edits, slower_functions
from tests.cli.temporary_git import git
from tests.needs import need_bpf

ACTION = yaml.safe_load((Path(__file__).parents[2] / "action.yml").read_text())
CART = """def total():
    return sum(range(20_000))


def label():
    text = "-".join(map(str, range(300)))
{}    return text
"""
SLOW = "    text = text[: sum(range(60_000))]\n"
# It runs for a fixed time, as benchmark tools do. Its figure is a count, so that a busy machine cannot move it.
BENCH = """import os, time, cart

def checkout():
    cart.total(), cart.label()

end = time.process_time() + (0.4 if os.path.exists(os.environ["RUNS"] + "/10") else 0)
open(os.environ["RUNS"] + f"/{len(os.listdir(os.environ['RUNS'])) + 4}", "w")
while time.process_time() < end:
    checkout()
open("bench.csv", "w").write(f"checkout\\n{4 if '60_000' in open('cart.py').read() else 1}\\n")
"""


@pytest.fixture(autouse=True)
def repository(outside_ci):
    """Enters a new repository, with main and a slower branch."""
    git("init", "-q", "-b", "main")
    Path("bench.py").write_text(BENCH)
    for name, line in (("main", ""), ("fix", SLOW)):
        git("checkout", "-q", "-B", name)
        Path("cart.py").write_text(CART.format(line))
        git("add", "bench.py", "cart.py")
        git("commit", "-qm", name)


def run_steps(context, folder, variables):
    """Runs the shell steps as a runner does, and returns the status of the first that fails."""
    for step in filter(lambda step: "run" in step, ACTION["runs"]["steps"]):
        assert "${{" not in step["run"]  # or an input could be taken for code
        own = {
            name: re.sub(r"\$\{\{ (.*) }}", lambda found: context[found[1]], text) for name, text in step["env"].items()
        }
        shell = ["bash", "-eo", "pipefail", "-c", step["run"]]
        if status := subprocess.run(shell, cwd=folder, env=os.environ | variables | own, check=False).returncode:
            return status
    return 0


def test_the_action_fails_a_slower_pull_request_and_names_the_function_and_the_line(tmp_path_factory):
    need_bpf()
    temporary, runs = tmp_path_factory.mktemp("runner"), tmp_path_factory.mktemp("runs")
    git("clone", "-q", "--depth=1", "--branch=fix", Path.cwd().as_uri(), str(temporary / "checkout"))
    (program := temporary / "perfsift/venv/bin/perfsift").parent.mkdir(parents=True)
    program.write_text(f'#!/bin/sh\nexec {sys.executable} -m perfsift "$@"\n')
    program.chmod(0o755)
    context = {f"inputs.{name}": about.get("default") for name, about in ACTION["inputs"].items()} | {
        "inputs.run": f"{sys.executable} bench.py",
        "inputs.results": "bench.csv",
        "steps.python.outputs.python-path": sys.executable,
        "github.base_ref || github.event.repository.default_branch": "main",
        "!github.base_ref && github.ref_name == github.event.repository.default_branch": "false",
    }
    summary = temporary / "summary.md"
    variables = {"RUNNER_TEMP": temporary, "GITHUB_STEP_SUMMARY": summary, "GITHUB_HEAD_REF": "fix", "RUNS": runs}
    assert run_steps(context, temporary / "checkout", {name: str(value) for name, value in variables.items()}) == 3
    assert re.search(r"\*\*`label`\*\* in `cart.py`.*\n\n- `cart.py:7 \(new\)`.*range\(60_000\)", summary.read_text())
    status = git("-C", str(temporary / "checkout"), "status", "--short", "--branch", "--", ":(exclude)__pycache__")
    assert status.splitlines() == ["## fix...origin/fix", "?? bench.csv"]


def test_a_benchmark_that_is_one_function_blames_it_though_its_share_is_the_same():
    samples = Counter({("test_label (bench.py)", "label (cart.py)", "join (/usr/lib/text.py)"): 500})
    base, head = (Sampled(Path.cwd(), samples + Counter({("total (cart.py)",): other})) for other in (10, 900))
    [function] = slower_functions("bench.py::test_label", 1.5, base, head)
    assert (function.subroutine, function.before, function.after) == ("label", 1, pytest.approx(1.5))
    assert _with_edits(function, Path.cwd(), "main").edits == [f"+ {SLOW.strip()}"]
    assert slower_functions("bench.py::test_label", 1.02, base, head) == []
