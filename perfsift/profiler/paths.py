"""Paths of Python files that do not depend on the folder of a release."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

from perfsift.core import frames
from perfsift.ebpf.abi import Exec
from perfsift.profiler import process_titles, procfs


@dataclass(frozen=True)
class View:
    """How one process sees files. Processes with equal views can share the paths that were worked out."""

    homes: tuple[str, ...] = ()
    mounts: tuple[int, ...] = ()  # tells the file systems of containers apart
    viewers: tuple[int, ...] = field(default=(), compare=False)  # processes that see them, if we do not

    @cached_property
    def key(self) -> int:
        return hash(self)

    def reachable_root(self) -> str:
        """Before a path of the process, it makes one of ours. Once all have ended, our own files are the best guess."""
        return next((root for pid in self.viewers if _exists(root := f"/proc/{pid}/root/")), "").rstrip("/")

    def shared_with(self, child: int) -> "View":
        return replace(self, viewers=(child, self.viewers[-1])) if self.viewers else self


def view_of(pid: int) -> View:
    """That of a running process."""
    view = _files_of(pid) or View()
    working = _working_folder(pid, view)
    return replace(view, homes=_home_folders(process_titles.first_arguments(pid), working, working, view))


def view_after_exec(event: Exec, inherited: View, running: int | None) -> View:
    """That of a program whose start was seen. One that is no longer `running` is taken to have stayed put."""
    view = _files_of(running) if running else None
    if not view or view.mounts == inherited.mounts:
        view = inherited.shared_with(event.pid) if inherited.mounts else View((), _own_mounts())
    working = (running and _working_folder(running, view)) or event.folder
    return View(_home_folders(event.arguments, event.folder, working, view), view.mounts, view.viewers)


def _files_of(pid: int) -> View | None:
    mounts = procfs.mounts(pid)
    return View((), mounts, () if mounts == _own_mounts() else (pid,)) if mounts else None


@cache
def _own_mounts() -> tuple[int, ...]:
    return procfs.mounts(os.getpid())


def _working_folder(pid: int, view: View) -> str:
    working = procfs.link(pid, "cwd")
    if working and view.viewers:  # under chroot, /proc shows it as we would see it
        return working.removeprefix(procfs.link(pid, "root").rstrip("/")) or "/"
    return working


def _home_folders(arguments: Sequence[str], began_in: str, working: str, view: View) -> tuple[str, ...]:
    """The folder of the script that a process runs, if any, and its working directory."""
    if not working:
        return ()
    words = iter(arguments[1:])
    for word in words:
        if word in ("-W", "-X"):
            next(words, None)
        elif word.startswith(("-c", "-m")):
            break
        elif not word.startswith("-"):
            script, root = os.path.join(began_in, word), view.reachable_root()  # noqa: PTH118 (pathlib is slow)
            if not os.path.isfile(root + script):  # noqa: PTH113
                break
            # Python names the script as it was given, and its imports by their real folder.
            given = os.path.normpath(f"{script}/..")
            return given, given if root else os.path.realpath(f"{script}/.."), working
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
