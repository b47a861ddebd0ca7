"""git for tests that switch and reset branches."""

import os
import subprocess
from pathlib import Path


def git(*words):
    """Runs in the current folder, which must be that of `outside_ci`: anywhere else it could reset somebody's work."""
    assert str(Path.cwd().parent) == os.environ.get("GIT_CEILING_DIRECTORIES"), "this is not the test's own folder"
    command = ["git", "-c", "user.name=A", "-c", "user.email=a@example.com", *words]
    return subprocess.check_output(command, text=True).strip()
