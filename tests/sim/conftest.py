import subprocess

import pytest


@pytest.fixture
def git():
    def run(repository, *words):
        return subprocess.run(["git", "-C", repository, *words], check=True, capture_output=True, text=True).stdout

    return run
