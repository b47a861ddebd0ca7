"""Runs the user's benchmark for one revision."""

import hashlib
import os
import re
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from perfsift.core.errors import InputError
from perfsift.core.git import environment_without_redirects
from perfsift.core.processes import Child
from perfsift.core.units import format_duration

PLACEHOLDER, VARIABLE = "{revision}", "PERFSIFT_REVISION"

# No quoting is safe inside quotes that we cannot see, so only names that mean nothing to a shell are pasted in.
_PLAIN = re.compile(r"\w[\w.,:/@%+=~^-]*")
_TAIL_BYTES, _LONGEST_LINE = 1 << 16, 200
_TIMED_OUT = "it timed out after"
_SCRIPT_SUFFIXES = {".sh", ".bash", ".py", ".js", ".rb", ".pl"}


class RunError(Exception):
    """This revision cannot be measured; others may be."""


@dataclass(frozen=True)
class Benchmark:
    command: str
    timeout: float

    def check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if "\0" in name:
                raise InputError("a revision's name holds a zero byte", "List one name a line, as text.", "--revisions")
            if PLACEHOLDER in self.command and not _PLAIN.fullmatch(name):
                remedy = f'Write "${VARIABLE}", with its quotes, in place of {PLACEHOLDER}.'
                raise InputError(f"a shell could take the revision {name[:80]!r} for syntax", remedy, "--run")

    def scripts_digest(self, in_worktree: bool) -> bytes:
        """Return a hash of the scripts that the command names.

        Those in a worktree belong to the revision, and are left out.
        """
        digest, words = hashlib.sha256(), shlex.shlex(self.command, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        with suppress(ValueError):  # quotes that only a shell can read
            for word in words:
                with suppress(OSError, RuntimeError):  # the latter for a `~` that is no home
                    path = Path(os.path.expandvars(word)).expanduser()
                    if (path.is_absolute() or not in_worktree) and path.is_file():
                        with path.open("rb") as file:
                            if (start := file.read(2)) == b"#!" or path.suffix in _SCRIPT_SUFFIXES:
                                digest.update(start + file.read())
        return digest.digest()

    def is_worth_retrying(self, failure: str) -> bool:
        """Return whether a saved failure was a timeout under another limit than today's."""
        return failure.startswith(_TIMED_OUT) and failure != self._too_slow

    @property
    def _too_slow(self) -> str:
        return f"{_TIMED_OUT} {format_duration(self.timeout) if self.timeout >= 1 else f'{self.timeout:g}s'}"

    def run(self, revision: str, folder: Path | None) -> str:
        """Return the last line that the benchmark printed."""
        with tempfile.TemporaryFile() as output:
            self.write_output(output, revision, folder, {})
            return _last_line(output)

    def write_output(
        self,
        output: IO[bytes],
        revision: str,
        folder: Path | None,
        variables: Mapping[str, str],
        launch: Callable[..., subprocess.Popen[bytes]] | None = None,
    ) -> None:
        """Run the benchmark, or raise `RunError`. All that it started is ended, so that nothing slows the next run.

        `launch` is that of a `Recorder`, for a run that is to be sampled.
        """
        self.check_names([revision])
        start: Callable[..., subprocess.Popen[bytes]] = partial(Child, own="session", end_with_parent=True)
        if launch:
            start = partial(launch, start_new_session=True)
        with tempfile.TemporaryFile() as errors:
            try:
                process = start(
                    ["/bin/sh", "-c", self.command.replace(PLACEHOLDER, revision)],
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    cwd=folder,
                    env=environment_without_redirects() | {VARIABLE: revision, **variables},
                )
            except OSError as error:  # such as a folder that this revision does not have yet
                raise RunError(f"it could not start ({error.strerror})") from error
            try:
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise RunError(self._too_slow) from None
            finally:
                with process, suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            if status:
                ending = f"it exited with status {status}" if status > 0 else f"signal {-status} ended it"
                raise RunError(": ".join(filter(None, [ending, _last_line(errors) or _last_line(output)])))


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    lines = file.read().decode(errors="replace").strip().splitlines()
    return lines[-1].strip()[-_LONGEST_LINE:] if lines else ""
