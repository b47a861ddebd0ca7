"""A worktree of our own, so that the user's checkout, index and branches stay as they are."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from perfsift.core.errors import MachineError

# Git sets these for its hooks, and they would point every git command at the user's checkout.
_REDIRECTS = {"GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX", "GIT_COMMON_DIR"}
_SETTINGS = ("-c", f"core.hooksPath={os.devnull}", "-c", "core.fsmonitor=false", "-c", "submodule.recurse=false")
_PREFIX, _SUFFIX = "perfsift-history-", ".tmp"


class CheckoutError(MachineError):
    """Git refused."""


@dataclass(frozen=True)
class Worktree:
    root: Path
    folder: Path  # the one that matches the folder which the user named

    def check_out(self, commit: str) -> None:
        """Leaves nothing of the last build: a stale file would lend its speed to the wrong commit."""
        # Had a run deleted `.git`, git would look for one further up, and find somebody's checkout.
        _git(self.root, "checkout", "--quiet", "--force", "--detach", commit, "--", GIT_DIR=".git")
        _git(self.root, "clean", "-qffdx", GIT_DIR=".git")


@contextmanager
def open_worktree(repo: Path, commit: str) -> Iterator[Worktree]:
    """`commit` is a full hash."""
    prefix = _git(repo, "rev-parse", "--show-prefix")
    _remove_abandoned(repo)
    root = Path(tempfile.mkdtemp(_SUFFIX, _PREFIX))
    try:
        with _claimed(root):
            _git(repo, "worktree", "add", "--quiet", "--detach", "--no-checkout", str(root), commit)
            yield Worktree(root, root / prefix)
    finally:
        _remove(repo, root)


def git_folder(repo: Path) -> Path:
    """The one that all worktrees of the repository share."""
    return repo / _git(repo, "rev-parse", "--git-common-dir")


@contextmanager
def _claimed(root: Path) -> Iterator[None]:
    """The lock ends with its process, so it tells a worktree in use from one whose owner was killed."""
    descriptor = os.open(root, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _remove_abandoned(repo: Path) -> None:
    for line in _git(repo, "worktree", "list", "--porcelain").splitlines():
        root = Path(line.removeprefix("worktree "))
        if line.startswith("worktree ") and root.match(f"{_PREFIX}*{_SUFFIX}"):
            with suppress(OSError), _claimed(root):
                _remove(repo, root)


def _remove(repo: Path, root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)  # git refuses to remove one that it finds damaged
    _git(repo, "worktree", "remove", "--force", str(root), check=False)


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _REDIRECTS}


def _git(folder: Path, *words: str, check: bool = True, **variables: str) -> str:
    """Unlike the reading of commits, a checkout needs the user's settings: filters, and a partial clone's remote."""
    command = ["git", "-C", str(folder), *_SETTINGS, *words]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment() | variables)
    if done.returncode and check:
        complaint = " ".join(done.stderr.decode(errors="replace").split())[-300:]
        remedy = "Check that you may write to the repository, and that the temporary folder has room."
        raise CheckoutError(f"git {words[0]} failed ({complaint})", remedy, str(folder))
    return os.fsdecode(done.stdout).removesuffix("\n")
