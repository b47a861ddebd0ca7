"""A worktree of our own, so that the user's checkout, index and branches stay as they are."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from perfsift.errors import MachineError

# Git sets these for its hooks, and they would point every git command at the user's checkout.
_REDIRECTS = {"GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX", "GIT_COMMON_DIR"}
_SETTINGS = ("-c", f"core.hooksPath={os.devnull}", "-c", "core.fsmonitor=false", "-c", "submodule.recurse=false")


class CheckoutError(MachineError):
    """Git refused."""


@dataclass(frozen=True)
class Worktree:
    root: Path
    folder: Path  # the one that matches the folder which the user named

    def check_out(self, commit: str) -> None:
        """Leaves nothing of the last build: a stale file would lend its speed to the wrong commit."""
        _git(self.root, "checkout", "--quiet", "--force", "--detach", commit, "--")
        _git(self.root, "clean", "-qffdx")


@contextmanager
def open_worktree(repo: Path, commit: str) -> Iterator[Worktree]:
    """`commit` is a full hash."""
    prefix = _git(repo, "rev-parse", "--show-prefix")
    root = Path(tempfile.mkdtemp(prefix="perfsift-history-"))
    try:
        _git(repo, "worktree", "add", "--quiet", "--detach", "--no-checkout", str(root), commit)
        try:
            yield Worktree(root, root / prefix)
        finally:
            shutil.rmtree(root, ignore_errors=True)  # git refuses to remove one that it finds damaged
            _git(repo, "worktree", "remove", "--force", str(root), check=False)
    finally:
        shutil.rmtree(root, ignore_errors=True)


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _REDIRECTS}


def _git(folder: Path, *words: str, check: bool = True) -> str:
    """Unlike the reading of commits, a checkout needs the user's settings: filters, and a partial clone's remote."""
    command = ["git", "-C", str(folder), *_SETTINGS, *words]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment())
    if done.returncode and check:
        complaint = " ".join(done.stderr.decode(errors="replace").split())[-300:]
        remedy = "Check that you may write to the repository, and that the temporary folder has room."
        raise CheckoutError(f"git {words[0]} failed ({complaint})", remedy, str(folder))
    return os.fsdecode(done.stdout).removesuffix("\n")
