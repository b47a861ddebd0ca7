"""perfsift's own copy of a remote's history. It is the only repository that perfsift fetches into."""

import fcntl
import hashlib
import os
import shlex
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from perfsift.config.remotes import Remote
from perfsift.core.durable import write_durably
from perfsift.core.errors import MachineError
from perfsift.core.git import Git, Setting, error_line

ANSWER_SECONDS = 15.0  # for a remote to list its branches
IDLE_SECONDS = 120.0  # for a fetch to show progress
FETCH_SECONDS = 1800.0
BACKOFF_SECONDS = 300.0  # until one process asks a remote again that hung, so that its services do not each wait

_LISTING = "perfsift-listing"  # the remote's branches and tags at the last fetch that succeeded
_NAME = "perfsift"
_FETCH = "fetch", "--progress", "--prune", "--no-write-fetch-head", "--no-auto-gc", "--no-recurse-submodules"
_REQUESTS = "refs/pull/*", "refs/merge-requests/*", "refs/pull-requests/*"  # GitHub's, GitLab's, Bitbucket's
_SETTINGS = [
    ("core.hooksPath", os.devnull),
    ("credential.interactive", "false"),
    ("fetch.unpackLimit", "1"),  # git shows progress only for packs
    ("gc.autoDetach", "false"),
    ("gc.pruneExpire", "never"),  # a commit that was pushed over may still have run
]
_hung: dict[Remote, float] = {}


class FetchError(MachineError):
    """The copy could not be brought up to date."""


class _TimeoutError(FetchError):
    pass


class Mirror:
    """`settings` are a clone's own for reaching this remote, and `seed` is a repository that has most of it."""

    def __init__(self, folder: Path, remote: Remote, settings: Sequence[Setting] = (), seed: Path | None = None):
        self.remote, self._settings, self._seed = remote, settings, seed
        self.path = folder.absolute() / f"{hashlib.blake2b(str(remote).encode(), digest_size=8).hexdigest()}.git"

    @property
    def exists(self) -> bool:
        return os.path.exists(self.path / _LISTING)  # noqa: PTH110 (`Path.exists` raises where it may not look)

    def listing(self) -> bytes:
        """Returns the remote's branches and tags, as `git ls-remote` prints them. It writes nothing."""
        if time.monotonic() < _hung.get(self.remote, 0):
            raise self._failure("it did not answer in time")
        try:
            words = (
                "ls-remote",
                "--symref",
                *self._safe_directory_options(),
                _NAME,
                "HEAD",
                "refs/heads/*",
                "refs/tags/*",
            )
            return self._git(*words, seconds=ANSWER_SECONDS)
        except _TimeoutError:
            _hung[self.remote] = time.monotonic() + BACKOFF_SECONDS
            raise

    def update(self) -> None:
        listing = self.listing()
        with suppress(OSError):  # the lock will say what is wrong
            if self._has(listing):
                return
        with self._locked():
            if not self._has(listing):  # or another process has just fetched it
                self._fetch(listing)

    def fetch_requests(self) -> None:
        """Adds the commits of pull and merge requests to a copy that exists. They can be many, and few ever run."""
        with self._locked():
            refs = (f"+{pattern}:{pattern}" for pattern in _REQUESTS)
            self._git(*_FETCH, "--no-tags", "--update-shallow", *self._safe_directory_options(), _NAME, *refs)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.with_suffix(".lock").open("a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                for pattern in ("*.lock", "refs/**/*.lock", "objects/*/tmp_*"):
                    for left in list(self.path.glob(pattern)):
                        left.unlink()  # by a fetch that was killed
                yield
        except OSError as error:
            cause = f"{self.remote} could not be fetched, as its copy cannot be written ({error.strerror})"
            raise FetchError(cause, f"Make {self.path.parent} writable.") from error

    def _has(self, listing: bytes) -> bool:
        return self.exists and (self.path / _LISTING).read_bytes() == listing

    def _fetch(self, listing: bytes) -> None:
        rows = [line.split() for line in os.fsdecode(listing).splitlines()]
        hashes = "sha256" if rows and len(rows[-1][0]) == 64 else "sha1"
        self._git("init", "--quiet", "--bare", "--template=", f"--object-format={hashes}")
        if self._seed and not self.exists:
            with suppress(FetchError):  # it only spares the network
                self._git(*_FETCH, "--no-tags", str(self._seed), "+HEAD:refs/seed")
        self._git(
            *_FETCH,
            "--update-shallow",
            *self._safe_directory_options(),
            _NAME,
            "+refs/heads/*:refs/heads/*",
            "+refs/tags/*:refs/tags/*",
        )
        if rows and rows[0][0] == "ref:":
            self._git("symbolic-ref", "--", "HEAD", rows[0][1])
        write_durably(self.path / _LISTING, listing)
        with suppress(FetchError):
            self._git("gc", "--auto", "--quiet")

    def _safe_directory_options(self) -> list[str]:
        """Returns options that pass `safe.directory` on to a local remote's git, which ignores the environment's."""
        if not self.remote.url.startswith(("/", "file://")):
            return []
        trusted = os.fsdecode(self._git("config", "--get-all", "safe.directory")).splitlines()
        settings = [word for folder in trusted for word in ("-c", f"safe.directory={folder}")]
        return [f"--upload-pack={shlex.join(['git', *settings, 'upload-pack'])}"]

    def _git(self, *words: str, seconds: float = FETCH_SECONDS) -> bytes:
        git = Git.as_user(
            None,
            f"--git-dir={self.path}",
            settings=[*self._settings, *_SETTINGS, (f"remote.{_NAME}.url", self.remote.url)],
            GIT_ASKPASS=os.environ.get("GIT_ASKPASS", ""),  # one that the user names is a script, and no prompt
            GIT_TERMINAL_PROMPT="0",
            SSH_ASKPASS_REQUIRE="never",
            GCM_INTERACTIVE="never",
        )
        try:  # in its own session ssh has no terminal to ask on
            done = git.attempt(*words, timeout=seconds, idle_timeout=IDLE_SECONDS, own="session", end_with_parent=True)
        except subprocess.TimeoutExpired:
            raise self._failure("it did not answer in time", _TimeoutError) from None
        if done.returncode and words[0] != "config":  # which fails where a key is not set
            raise self._failure(f"git says {error_line(self.remote.redacted(done.stderr.decode(errors='replace')))}")
        return done.stdout

    def _failure(self, reason: str, kind: type[FetchError] = FetchError) -> FetchError:
        remedy = "Check that `git ls-remote` reaches it without a prompt, as the user that runs perfsift."
        return kind(f"{self.remote} could not be fetched ({reason})", remedy)
