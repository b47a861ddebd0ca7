"""The revision that a process runs.

The agent is privileged and these files are the service's. So git is not run, as it obeys a repository's settings, and
a file counts only if the process could read it too.
"""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path, PurePosixPath

from perfsift.config.agent import RevisionSource
from perfsift.profiler import procfs

_REVISION = re.compile(r"[\w.+/@:~-]{1,128}", re.ASCII)
_COMMIT = r"[0-9a-f]{40}(?:[0-9a-f]{24})?"
_MOVE = re.compile(rf"^({_COMMIT}) {_COMMIT} [^\t\n]*> (\d{{1,12}}) [-+]\d{{4}}", re.MULTILINE)
_LONGEST_FILE, _LONGEST_PATH = 16 << 20, 4096
_MOST_LINKS = 40


def running_revision(pid: int, source: RevisionSource, started: float) -> str | None:
    """From the variable, or else the file, or else the git checkout as it stood at `started`."""
    files = _Files(pid)
    if source.env and (found := _first_line(_variable(pid, source.env))):
        return found
    if source.file and (found := _first_line(files.text(files.working / source.file))):
        return found
    scripts = [files.working / word for word in procfs.arguments(pid)[1:] if word.endswith(".py")]
    scripts = [script for script in scripts[:1] if "site-packages" not in script.parts]
    for start in (*scripts, files.working):
        real = files.resolved(start)
        for folder in (real, *real.parents):
            if commit := _checked_out(files, folder / ".git", started):
                return commit
    return None


class _Files:
    """The file system as a process sees it, which may be a container's."""

    def __init__(self, pid: int) -> None:
        self._root = f"/proc/{pid}/root"
        self.working = PurePosixPath("/", procfs.link(pid, "cwd").removeprefix(procfs.link(pid, "root")))
        try:
            self._owner: os.stat_result | None = Path(f"/proc/{pid}").stat()
        except OSError:
            self._owner = None

    def resolved(self, path: PurePosixPath) -> PurePosixPath:
        """Without links. The kernel would take an absolute one from the agent's root, not from the process's."""
        real, rest, links = PurePosixPath("/"), list(reversed(path.parts)), 0
        while rest and links < _MOST_LINKS:
            name = rest.pop()
            step = real.parent if name == ".." else real / name
            if (target := self._link(step)) is not None:
                rest += reversed(target)
                links += 1
            else:
                real = step
        return real

    def _link(self, path: PurePosixPath) -> tuple[str, ...] | None:
        with suppress(OSError, ValueError):
            # Our way to the process's root is a link too, but none of the process's.
            return Path(f"{self._root}{path}").readlink().parts if path.name else None
        return None

    def text(self, path: PurePosixPath) -> str:
        """The end of a regular file, or nothing."""
        place = Path(f"{self._root}{self.resolved(path)}")
        with suppress(OSError, ValueError):
            if self._may_read(place.lstat()):
                with os.fdopen(os.open(place, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
                    if self._may_read(facts := os.fstat(file.fileno())):  # it may have been swapped meanwhile
                        file.seek(max(0, facts.st_size - _LONGEST_FILE))
                        data = file.read(facts.st_size)
                        is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
                        return data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        return ""

    def _may_read(self, file: os.stat_result) -> bool:
        if not self._owner or not stat.S_ISREG(file.st_mode):
            return False
        by_group = file.st_gid == self._owner.st_gid and file.st_mode & stat.S_IRGRP
        return bool(self._owner.st_uid in (0, file.st_uid) or by_group or file.st_mode & stat.S_IROTH)


def _variable(pid: int, name: str) -> str:
    entries = procfs.read(pid, "environ").split("\0")
    return next((entry.partition("=")[2] for entry in entries if entry.startswith(f"{name}=")), "")


def _first_line(text: str) -> str | None:
    line = text.strip().partition("\n")[0].strip()
    return line if _REVISION.fullmatch(line) else None


def _checked_out(files: _Files, git: PurePosixPath, started: float) -> str | None:
    if (pointer := files.text(git)[:_LONGEST_PATH]).startswith("gitdir: "):  # a linked work tree or a submodule
        git = git.parent / pointer.removeprefix("gitdir: ").strip()
    if not (head := files.text(git / "HEAD")[:_LONGEST_PATH].strip()):
        return None
    for before, time in _MOVE.findall(files.text(git / "logs/HEAD")):
        if int(time) > started and before.strip("0"):  # the checkout has moved on under the running process
            return str(before)
    if head.startswith("ref: "):
        name, common = head.removeprefix("ref: "), git / files.text(git / "commondir")[:_LONGEST_PATH].strip()
        if not (head := files.text(common / name).strip()):
            packed = re.search(rf"^(\w+) {re.escape(name)}$", files.text(common / "packed-refs"), re.MULTILINE)
            head = packed[1] if packed else ""
    return head if re.fullmatch(_COMMIT, head) else None
