"""Finds a repository and runs git in it, the same way whatever the user's settings and environment."""

import os
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from perfsift.errors import ConfigError, MachineError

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


class Git:
    """Git's plumbing commands in one repository. `prefix` is the folder that was named, from the repository's root."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._folder, self.prefix = _discover(path)
        self._objects: subprocess.Popen[bytes] | None = None

    def run(self, *words: str, lines: Iterable[str] = ()) -> bytes:
        """The output of a command that gets `lines` as its input."""
        given = "".join(f"{line}\n" for line in lines).encode(errors="replace")
        done = subprocess.run(self._command(*words), input=given, capture_output=True, env=_environment())
        if done.returncode:
            raise self._unreadable(_complaint(done.stderr))
        return done.stdout

    def read_object(self, id: str) -> bytes:
        """The content of a blob or a commit. One process serves all of them."""
        if self._objects is None:
            command, pipe = self._command("cat-file", "--batch"), subprocess.PIPE
            self._objects = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=_environment()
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
        return ["git", "-C", self._folder, "--git-dir=.", "--bare", *settings, *words]

    def _unreadable(self, reason: str) -> ConfigError:
        remedy = "Check it with `git fsck`, or clone it again without --filter."
        return ConfigError(f"git cannot read this repository ({reason})", remedy, str(self.path))


def _environment(user_settings: bool = False) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    return kept | _ALWAYS | ({} if user_settings else _NO_USER_SETTINGS)


def _discover(path: Path) -> tuple[str, str]:
    """Git's own folder for `path`, and the way from the repository's root to `path`."""
    remedy = "Set the service's `repo` to a git checkout or a bare clone."
    if not os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises where a parent may not be read)
        raise ConfigError("there is no such folder", remedy, str(path))
    command = ["git", "-C", str(path.absolute()), "rev-parse", "--absolute-git-dir", "--show-prefix"]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=_environment())
    except OSError as error:
        raise MachineError(f"git cannot be run ({error.strerror})", "Install git, and put it on the PATH.") from error
    if b"safe.directory" in done.stderr:  # whom to trust is the one thing that the user's settings decide
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=_environment(True))
    if b"safe.directory" in done.stderr:
        remedy = "If you trust it, run `git config --global --add safe.directory` with its path."
        raise ConfigError("this repository belongs to another user", remedy, str(path))
    if done.returncode:
        raise ConfigError(f"this is not a git repository (git says {_complaint(done.stderr)})", remedy, str(path))
    folder, _, prefix = os.fsdecode(done.stdout).removesuffix("\n").partition("\n")
    return folder, prefix


def _complaint(stderr: bytes) -> str:
    lines = stderr.decode(errors="replace").strip().splitlines() or ["nothing"]
    return repr(next((line for line in lines if line.startswith("fatal:")), lines[0]))
