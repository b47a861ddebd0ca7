"""The one place where git is started, either isolated from the user's settings or with them."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import DEVNULL, PIPE, CompletedProcess
from typing import Any, Self

from perfsift.core import processes
from perfsift.core.errors import MachineError

Setting = tuple[str, str]

# These would turn git to another repository, as they do inside its hooks, or have it print passwords.
_REDIRECTS = re.compile(
    r"GIT_(CONFIG|\w*DIR|\w*WORK_TREE|\w*OBJECT\w*|(INDEX|GRAFT|SHALLOW)_FILE|NAMESPACE|PREFIX|QUARANTINE_PATH"
    r"|TRACE\w*|CURL_VERBOSE)"
)


class GitError(MachineError):
    """A git command failed."""


@dataclass(frozen=True)
class Git:
    """How to start git: the options before each subcommand, and the environment."""

    folder: Path | None
    options: Sequence[str]
    environment: Mapping[str, str] = field(repr=False)

    @classmethod
    def isolated(cls, folder: Path, *options: str, **variables: str) -> Self:
        """Git that behaves the same for everyone: it sees neither the user's nor the system's settings."""
        kept = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
        ignoring = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "GIT_ATTR_NOSYSTEM": "1"}
        options = "-c", f"core.attributesFile={os.devnull}", *options
        return cls(folder, options, kept | ignoring | {"LC_ALL": "C"} | variables)

    @classmethod
    def as_user(cls, folder: Path | None, *options: str, settings: Sequence[Setting] = (), **variables: str) -> Self:
        """Git with the user's settings, which say whom to trust, how to reach remotes and how to check files out.

        `settings` are added through the environment, so that no file and no list of processes shows a password.
        """
        kept = environment_without_redirects()
        first = int(count) if (count := kept.get("GIT_CONFIG_COUNT", "")).isdecimal() else 0
        for number, (key, value) in enumerate(settings, first):
            kept |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
        return cls(folder, options, kept | {"GIT_CONFIG_COUNT": str(first + len(settings)), "LC_ALL": "C"} | variables)

    def attempt(self, *arguments: str, **options: Any) -> CompletedProcess[bytes]:
        """Returns a command's status and outputs, also if it fails. The options are those of `processes.run`."""
        try:
            return processes.run(self._command(arguments), env=self.environment, **options)
        except OSError as error:
            raise MachineError(
                f"git cannot be run ({error.strerror})", "Install git, and put it on the PATH."
            ) from error

    def run(self, *arguments: str, input: bytes = b"") -> str:
        """Returns a command's output without its last newline, or raises `GitError`."""
        done = self.attempt(*arguments, input=input)
        if done.returncode:
            remedy = "Check that you may write to the repository, and that it and the temporary folder have room."
            cause = f"git {arguments[0]} failed ({error_line(done.stderr.decode(errors='replace'))})"
            raise GitError(cause, remedy, str(self.folder or ""))
        return os.fsdecode(done.stdout).removesuffix("\n")

    def start(self, *arguments: str) -> processes.Child:
        """Starts a command that answers requests on its pipes, such as `cat-file --batch`."""
        return processes.Child(self._command(arguments), stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=self.environment)

    def _command(self, arguments: Iterable[str]) -> list[str]:
        return ["git", *(["-C", str(self.folder)] if self.folder else []), *self.options, *arguments]


def as_options(settings: Mapping[str, object]) -> list[str]:
    """Returns `-c KEY=VALUE` for each setting."""
    return [word for key, value in settings.items() for word in ("-c", f"{key}={value}")]


def environment_without_redirects() -> dict[str, str]:
    """Returns the environment for a program that should find the repository of its own folder."""
    return {name: value for name, value in os.environ.items() if not _REDIRECTS.fullmatch(name)}


def error_line(stderr: str) -> str:
    """Returns, in quotes, the line that says what went wrong. For ssh, that comes before git's own."""
    lines = stderr.strip().splitlines() or ["nothing"]
    fatal = (line for line in lines if line.startswith("fatal:") and "Could not read from remote" not in line)
    return repr(next(fatal, lines[0]))
