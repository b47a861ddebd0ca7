import os

import pytest


@pytest.fixture
def outside_ci(tmp_path, monkeypatch):
    """Enters an empty folder, from which git finds no repository but one that the test makes."""
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("GITHUB_", "CI_", "BUILDKITE_", "CIRCLE_", "GIT_", "BRANCH_", "CHANGE_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
