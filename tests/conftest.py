from pathlib import Path
from typing import NamedTuple

import pytest

from perfsift.cli import main

SHARED = Path(__file__).parents[2] / "shared"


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
