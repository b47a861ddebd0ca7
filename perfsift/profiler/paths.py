"""Paths of Python files that do not depend on the folder of a release."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from perfsift import frames
from perfsift.profiler import procfs, titles


@dataclass(frozen=True)
class View:
    """How one process sees files. Processes with equal views can share the paths that were worked out."""

    homes: tuple[str, ...] = ()
    mounts: tuple[int, ...] = ()  # tells the file systems of containers apart
    root: str = field(default="", compare=False)  # before a path of the process, it makes one of ours

    def reachable_root(self) -> str:
        """Once the process has ended, our own files are the best guess."""
        return self.root if self.root and _exists(self.root) else ""


def view_of(pid: int) -> View:
    mounts = procfs.mounts(pid)
    root = "" if mounts in ((), procfs.mounts(os.getpid())) else f"/proc/{pid}/root"
    return View(_home_folders(pid, root), mounts, root)


def _home_folders(pid: int, root: str) -> tuple[str, ...]:
    """The folder of the script that a process runs, if any, and its working directory."""
    if not (working := procfs.link(pid, "cwd")):
        return ()
    if root and (top := procfs.link(pid, "root").rstrip("/")):  # under chroot, /proc shows it as we would see it
        working = working.removeprefix(top) or "/"
    words = iter(titles.first_arguments(pid)[1:])
    for word in words:
        if word in ("-W", "-X"):
            next(words, None)
        elif word.startswith(("-c", "-m")):
            break
        elif not word.startswith("-"):
            script = Path(working, word)
            with suppress(OSError):
                # Python names the script as it was given, and its imports by their real folder.
                if Path(f"{root}{script}").is_file():
                    given = os.path.normpath(script.parent)
                    return given, given if root else str(script.resolve().parent), working
            break
    return (working,)


def stable_path(path: str, roots: Sequence[str], homes: Sequence[str], root: str = "") -> str:
    """`path` below a configured root, or else its git work tree, the folder above its package, or one of `homes`."""
    path = frames.portable_path(os.path.normpath(path) if path.startswith("/") else path, roots)
    if not path.startswith("/"):
        return path
    file = Path(path)
    bases = [folder for folder in file.parents if _exists(f"{root}{folder}/.git")]
    bases += [folder.parent for folder in reversed(file.parents) if _exists(f"{root}{folder}/__init__.py")]
    bases += [home for home in map(Path, homes) if home in file.parents and home != home.parent]
    return str(file.relative_to(bases[0])) if bases else path


def _exists(path: str) -> bool:
    try:
        return Path(path).exists()
    except OSError:
        return False
