"""A temporary git worktree to run commits in, so that the user's checkout, index and branches stay as they are."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from perfsift.core.git import Git, as_options

_OPTIONS = as_options({"core.hooksPath": os.devnull, "core.fsmonitor": "false", "submodule.recurse": "false"})
_PREFIX, _SUFFIX = "perfsift-history-", ".tmp"


@dataclass(frozen=True)
class Worktree:
    root: Path
    folder: Path  # the one that matches the folder which the user named

    def check_out(self, commit: str) -> None:
        """Switches to a commit, or raises `GitError`. Untracked files go, as a stale build would skew its timing."""
        # Had a run deleted `.git`, git would look for one further up, and find somebody's checkout.
        git = Git.as_user(self.root, *_OPTIONS, GIT_DIR=".git")
        git.run("checkout", "--quiet", "--force", "--detach", commit, "--")
        git.run("clean", "-qffdx")


@contextmanager
def open_worktree(repo: Path, commit: str) -> Iterator[Worktree]:
    """Yields an empty worktree at `commit`, a full hash. It is removed afterwards, or after a kill by the next call."""
    git = Git.as_user(repo, *_OPTIONS)  # a checkout needs the user's filters, and a partial clone's remote
    prefix = git.run("rev-parse", "--show-prefix")
    _remove_abandoned(git)
    root = Path(tempfile.mkdtemp(_SUFFIX, _PREFIX))
    try:
        with _locked(root):
            git.run("worktree", "add", "--quiet", "--detach", "--no-checkout", str(root), commit)
            yield Worktree(root, root / prefix)
    finally:
        _remove(git, root)


def git_folder(repo: Path) -> Path:
    """Returns the `.git` folder that all worktrees of the repository share."""
    return repo / Git.as_user(repo).run("rev-parse", "--git-common-dir")


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    """The lock ends with its process, so it tells a worktree in use from one whose owner was killed."""
    descriptor = os.open(root, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _remove_abandoned(git: Git) -> None:
    for line in git.run("worktree", "list", "--porcelain").splitlines():
        root = Path(line.removeprefix("worktree "))
        if line.startswith("worktree ") and root.match(f"{_PREFIX}*{_SUFFIX}"):
            with suppress(OSError), _locked(root):
                _remove(git, root)


def _remove(git: Git, root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)  # git refuses to remove one that it finds damaged
    git.attempt("worktree", "remove", "--force", str(root))
