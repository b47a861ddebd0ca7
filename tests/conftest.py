import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from perfsift.cli import main
from perfsift.core.git import environment_without_redirects

pytest_plugins = ["tests.postgres", "tests.scanned_shop", "tests.released_shop"]

# No test may fail because the machine is busy, or by the luck of a run.
settings.register_profile(
    "steady", deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("steady")

# Scans fetch from a repository's remote. The made-up ones are at https addresses, and those of real tests on loopback.
os.environ["GIT_ALLOW_PROTOCOL"] = "file:http:ssh"
# In a hook or `rebase --exec` these name the developer's repository, and would turn the tests' git commands on it.
for name in os.environ.keys() - environment_without_redirects().keys():
    del os.environ[name]

SHARED = Path(__file__).parents[2] / "shared"
TOOLS = Path(__file__).parents[1] / ".tools"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def perfsift(tmp_path, monkeypatch, capfd):
    """Runs a command in this process, with the test's own folder as the current one."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the shared data is not beside the project")
    return SHARED


def find_tool(name):
    """The path of a program that `make test` installed, or that is on PATH. The test fails without it."""
    folders = [TOOLS / "servers/bin", *Path("/usr/lib/postgresql").glob("*/bin"), *os.get_exec_path()]
    found = TOOLS / name if "/" in name else shutil.which(name, path=os.pathsep.join(map(str, folders)))
    return Path(found) if found and Path(found).exists() else pytest.fail(f"{name} is missing; run `make tools`")


@pytest.fixture(scope="session")
def tool():
    return find_tool


@pytest.fixture
def git():
    def run(repository, *words):
        return subprocess.run(["git", "-C", repository, *words], check=True, capture_output=True, text=True).stdout

    return run
