"""Reads a repository with git's plumbing commands, the same way whatever the user's settings and environment."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Self

from perfsift.core.errors import ConfigError
from perfsift.core.git import Git, Setting, as_options, error_line
from perfsift.core.processes import Child

_SETTINGS = {
    "core.attributesFile": Path(__file__).with_name("languages.gitattributes"),
    "core.bigFileThreshold": "1m",  # larger files count as binary, so that no patch holds them
    "core.fsmonitor": "false",
    "core.quotePath": "false",
    "diff.suppressBlankEmpty": "false",
    "protocol.allow": "never",  # a partial clone would fetch what it lacks
}
_VARIABLES = {
    "GIT_INDEX_FILE": "no-index",  # an absent one, or the checkout's `.gitattributes` would shape the diffs
    "GIT_NO_LAZY_FETCH": "1",
}


class Plumbing:
    """Read-only commands in a git directory, `folder`. `prefix` is the service's folder, from the repository's root."""

    def __init__(self, folder: Path, name: str, prefix: str = "", **variables: str) -> None:
        self.folder, self.name, self.prefix = folder, name, prefix
        self._git = Git.isolated(folder, "--git-dir=.", "--bare", *as_options(_SETTINGS), **_VARIABLES, **variables)
        self._objects: Child | None = None

    @classmethod
    def of_clone(cls, path: Path, copy: Path | None = None) -> Self:
        """Opens the clone that holds `path`. The objects of `copy` fill in what a shallow or a partial clone lacks."""
        folder, prefix = _discover(path)
        variables = {}
        if copy:
            quoted = re.sub(r'["\\]', r"\\\g<0>", str(copy / "objects"))
            variables["GIT_ALTERNATE_OBJECT_DIRECTORIES"] = f'"{quoted}"'
            boundary = cls(folder, str(path)).shallow_roots
            if boundary and b"missing" not in cls(copy, str(copy)).run("cat-file", "--batch-check", lines=boundary):
                variables["GIT_SHALLOW_FILE"] = str(copy / "shallow")
        return cls(folder, str(path), prefix, **variables)

    @cached_property
    def all_settings(self) -> list[Setting]:
        """The repository's own settings, in their order and with repeated keys."""
        entries = os.fsdecode(self.run("config", "--local", "--includes", "--list", "-z")).split("\0")
        return [(key, value if is_set else "true") for key, is_set, value in (row.partition("\n") for row in entries)]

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
    def shallow_roots(self) -> list[str]:
        """The commits at which a shallow clone ends."""
        return self.own_file("shallow").split()

    def own_file(self, name: str) -> str:
        """Returns the text of a file in the git directory, which is empty if there is none."""
        path = self.folder / os.fsdecode(self.run("rev-parse", "--git-path", name)).removesuffix("\n")
        with suppress(OSError):
            return os.fsdecode(path.read_bytes())
        return ""

    def run(self, *words: str, lines: Iterable[str] = (), harmless: int = 0) -> bytes:
        """The output of a command that gets `lines` as its input. The exit status `harmless` is no failure."""
        given = "".join(f"{line}\n" for line in lines).encode(errors="replace")
        done = self._git.attempt(*words, input=given)
        if done.returncode not in (0, harmless):
            raise self._unreadable(error_line(done.stderr.decode(errors="replace")))
        return done.stdout

    def read_object(self, id: str) -> bytes:
        """The content of a blob or a commit. One process serves all of them."""
        if self._objects is None:
            self._objects = self._git.start("cat-file", "--batch")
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
            self._objects.close()
            self._objects = None

    def _unreadable(self, reason: str) -> ConfigError:
        remedy = "Check it with `git fsck`, or clone it again without --filter."
        return ConfigError(f"git cannot read this repository ({reason})", remedy, self.name)


def _discover(path: Path) -> tuple[Path, str]:
    """Git's own folder for `path`, and the way from the repository's root to `path`."""
    remedy = "Set the service's `repo` to a git checkout, a bare clone or a URL."
    if not os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises where a parent may not be read)
        raise ConfigError("there is no such folder", remedy, str(path))
    question = "rev-parse", "--absolute-git-dir", "--show-prefix"
    done = Git.isolated(path.absolute()).attempt(*question)
    if b"safe.directory" in done.stderr:  # whom to trust is the one thing that the user's settings decide
        done = Git.as_user(path.absolute()).attempt(*question)
    if b"safe.directory" in done.stderr:
        remedy = "If you trust it, run `git config --global --add safe.directory` with its path."
        raise ConfigError("this repository belongs to another user", remedy, str(path))
    if done.returncode:
        said = error_line(done.stderr.decode(errors="replace"))
        raise ConfigError(f"this is not a git repository (git says {said})", remedy, str(path))
    folder, _, prefix = os.fsdecode(done.stdout).removesuffix("\n").partition("\n")
    return Path(folder), prefix
