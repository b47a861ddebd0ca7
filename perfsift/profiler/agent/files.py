"""Reads a service's files. The agent is privileged, so a file counts only if the process could read it too."""

import os
import stat
from contextlib import suppress
from pathlib import Path, PurePosixPath

from perfsift.core.text import encoding_of
from perfsift.profiler import procfs

_LONGEST_FILE = 16 << 20
_MOST_LINKS = 40


class Files:
    """The file system as a process sees it, which may be a container's."""

    def __init__(self, pid: int) -> None:
        self._root = f"/proc/{pid}/root"
        self.working = PurePosixPath("/", procfs.link(pid, "cwd").removeprefix(procfs.link(pid, "root")))
        try:
            self._owner: os.stat_result | None = Path(f"/proc/{pid}").stat()
        except OSError:
            self._owner = None

    def resolved(self, path: PurePosixPath) -> PurePosixPath:
        """Return the path without symlinks. The kernel would resolve an absolute one from the agent's root."""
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
        """Return the text of a regular file, or its end if it is huge; empty if the process could not read it."""
        place = Path(f"{self._root}{self.resolved(path)}")
        with suppress(OSError, ValueError):
            if self._may_read(place.lstat()):
                with os.fdopen(os.open(place, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
                    if self._may_read(facts := os.fstat(file.fileno())):  # it may have been swapped meanwhile
                        file.seek(max(0, facts.st_size - _LONGEST_FILE))
                        data = file.read(facts.st_size)
                        # Only ASCII is taken from it, and git's logs hold people's names in any encoding.
                        return data.decode(encoding_of(data), "replace").removeprefix("\ufeff")
        return ""

    def _may_read(self, file: os.stat_result) -> bool:
        if not self._owner or not stat.S_ISREG(file.st_mode):
            return False
        by_group = file.st_gid == self._owner.st_gid and file.st_mode & stat.S_IRGRP
        return bool(self._owner.st_uid in (0, file.st_uid) or by_group or file.st_mode & stat.S_IROTH)
