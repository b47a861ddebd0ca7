"""Finds a repository and runs git in it, the same way whatever the user's settings and environment."""

import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Self

from perfsift.core.errors import ConfigError, MachineError

Setting = tuple[str, str]

_SETTINGS = {
    "core.attributesFile": Path(__file__).with_name("languages.gitattributes"),
    "core.bigFileThreshold": "1m",  # larger files count as binary, so that no patch holds them
    "core.fsmonitor": "false",
    "core.quotePath": "false",
    "diff.suppressBlankEmpty": "false",
    "protocol.allow": "never",  # a partial clone would fetch what it lacks
}
_ALWAYS = {
    "LC_ALL": "C",
    "GIT_ATTR_NOSYSTEM": "1",
    "GIT_INDEX_FILE": "no-index",  # an absent one, or the checkout's `.gitattributes` would shape the diffs
    "GIT_NO_LAZY_FETCH": "1",
}
_NO_USER_SETTINGS = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
# These would turn git to another repository, or have it print passwords.
_NEVER_KEPT = re.compile(
    r"GIT_(CONFIG|\w*DIR|\w*WORK_TREE|\w*OBJECT\w*|(INDEX|GRAFT|SHALLOW)_FILE|NAMESPACE|PREFIX|QUARANTINE_PATH"
    r"|TRACE\w*|CURL_VERBOSE)"
)


class Git:
    """Git's plumbing commands in git's own `folder`. `prefix` is the service's folder, from the repository's root."""

    def __init__(self, folder: Path, name: str, prefix: str = "") -> None:
        self.folder, self.name, self.prefix = folder, name, prefix
        self._environment = _environment()
        self._objects: subprocess.Popen[bytes] | None = None

    @classmethod
    def of_clone(cls, path: Path, copy: Path | None = None) -> Self:
        """It also reads the objects of `copy`, which then fill in what a shallow or a partial clone lacks."""
        folder, prefix = _discover(path)
        git = cls(folder, str(path), prefix)
        if copy:
            quoted = re.sub(r'["\\]', r"\\\g<0>", str(copy / "objects"))
            git._environment["GIT_ALTERNATE_OBJECT_DIRECTORIES"] = f'"{quoted}"'
            if git.cut_off and b"missing" not in Git(copy, str(copy)).run(
                "cat-file", "--batch-check", lines=git.cut_off
            ):
                git._environment["GIT_SHALLOW_FILE"] = str(copy / "shallow")
        return git

    @cached_property
    def all_settings(self) -> list[Setting]:
        """The repository's own, in their order."""
        entries = os.fsdecode(self.run("config", "--local", "--includes", "--list", "-z")).split("\0")
        return [(key, value if is_set else "true") for key, is_set, value in (one.partition("\n") for one in entries)]

    @cached_property
    def settings(self) -> dict[str, str]:
        return dict(self.all_settings)

    @cached_property
    def upstream(self) -> tuple[str, str]:
        """The remote that the clone follows, and its branch. Either may be empty."""
        branch = os.fsdecode(self.run("branch", "--show-current")).strip()
        remote, merged = (self.settings.get(f"branch.{branch}.{key}", "") for key in ("remote", "merge"))
        remotes = [found[1] for key in self.settings if (found := re.fullmatch(r"remote\.(.+)\.url", key))]
        if remote in remotes and merged:
            return remote, merged.removeprefix("refs/heads/")
        return "origin" if "origin" in remotes else next(iter(remotes), ""), branch

    @cached_property
    def cut_off(self) -> list[str]:
        """The commits at which a shallow clone ends."""
        return self.own_file("shallow").split()

    def own_file(self, name: str) -> str:
        """One of git's own files, or nothing."""
        path = self.folder / os.fsdecode(self.run("rev-parse", "--git-path", name)).removesuffix("\n")
        with suppress(OSError):
            return os.fsdecode(path.read_bytes())
        return ""

    def run(self, *words: str, lines: Iterable[str] = ()) -> bytes:
        """The output of a command that gets `lines` as its input."""
        given = "".join(f"{line}\n" for line in lines).encode(errors="replace")
        done = subprocess.run(self._command(*words), input=given, capture_output=True, env=self._environment)
        if done.returncode:
            raise self._unreadable(complaint(done.stderr.decode(errors="replace")))
        return done.stdout

    def read_object(self, id: str) -> bytes:
        """The content of a blob or a commit. One process serves all of them."""
        if self._objects is None:
            command, pipe = self._command("cat-file", "--batch"), subprocess.PIPE
            self._objects = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=self._environment
            )
        assert self._objects.stdin and self._objects.stdout  # noqa: PT018
        with suppress(BrokenPipeError, IndexError):
            self._objects.stdin.write(f"{id}\n".encode())
            self._objects.stdin.flush()
            size = int(self._objects.stdout.readline().split()[2])
            if len(content := self._objects.stdout.read(size + 1)) > size:
                return content[:size]
        self.close()
        raise self._unreadable(f"the object {id} is missing or damaged")

    def close(self) -> None:
        if self._objects is not None:
            # Closing its input would not end it while a forked worker holds the pipe too.
            with suppress(BrokenPipeError), self._objects as process:
                process.kill()
            self._objects = None

    def _command(self, *words: str) -> list[str]:
        settings = [word for key, value in _SETTINGS.items() for word in ("-c", f"{key}={value}")]
        return ["git", "-C", str(self.folder), "--git-dir=.", "--bare", *settings, *words]

    def _unreadable(self, reason: str) -> ConfigError:
        remedy = "Check it with `git fsck`, or clone it again without --filter."
        return ConfigError(f"git cannot read this repository ({reason})", remedy, self.name)


def _environment() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    return kept | _ALWAYS | _NO_USER_SETTINGS


def users_environment(settings: Sequence[Setting] = ()) -> dict[str, str]:
    """With the user's settings for git, which say whom to trust and how to reach remotes, and then `settings`."""
    kept = {name: value for name, value in os.environ.items() if not _NEVER_KEPT.fullmatch(name)}
    first = int(count) if (count := kept.get("GIT_CONFIG_COUNT", "")).isdecimal() else 0
    for number, (key, value) in enumerate(settings, first):
        kept |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
    return kept | {"GIT_CONFIG_COUNT": str(first + len(settings)), "LC_ALL": "C"}


def no_git(error: OSError) -> MachineError:
    return MachineError(f"git cannot be run ({error.strerror})", "Install git, and put it on the PATH.")


def _discover(path: Path) -> tuple[Path, str]:
    """Git's own folder for `path`, and the way from the repository's root to `path`."""
    remedy = "Set the service's `repo` to a git checkout, a bare clone or a URL."
    if not os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises where a parent may not be read)
        raise ConfigError("there is no such folder", remedy, str(path))
    command = ["git", "-C", str(path.absolute()), "rev-parse", "--absolute-git-dir", "--show-prefix"]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=_environment())
    except OSError as error:
        raise no_git(error) from error
    if b"safe.directory" in done.stderr:  # whom to trust is the one thing that the user's settings decide
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=users_environment())
    if b"safe.directory" in done.stderr:
        remedy = "If you trust it, run `git config --global --add safe.directory` with its path."
        raise ConfigError("this repository belongs to another user", remedy, str(path))
    if done.returncode:
        said = complaint(done.stderr.decode(errors="replace"))
        raise ConfigError(f"this is not a git repository (git says {said})", remedy, str(path))
    folder, _, prefix = os.fsdecode(done.stdout).removesuffix("\n").partition("\n")
    return Path(folder), prefix


def complaint(stderr: str) -> str:
    """The line that says what went wrong. For ssh, that comes before git's own."""
    lines = stderr.strip().splitlines() or ["nothing"]
    fatal = (line for line in lines if line.startswith("fatal:") and "Could not read from remote" not in line)
    return repr(next(fatal, lines[0]))
