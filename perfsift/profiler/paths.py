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
    """How one process sees the file system. Processes with equal views share a cache of paths."""

    base_folders: tuple[str, ...] = ()
    mounts: tuple[int, ...] = ()  # tells the file systems of containers apart
    pids_inside: tuple[int, ...] = field(default=(), compare=False)  # processes that see them, if we do not

    @cached_property
    def key(self) -> int:
        return hash(self)

    def reachable_root(self) -> str:
        """Return the prefix under which we can open the process's paths; empty once all such processes have ended."""
        return next((root for pid in self.pids_inside if _exists(root := f"/proc/{pid}/root/")), "").rstrip("/")

    def shared_with(self, child: int) -> "View":
        return replace(self, pids_inside=(child, self.pids_inside[-1])) if self.pids_inside else self


def view_of(pid: int) -> View:
    """Return the view of a running process."""
    view = _files_of(pid) or View()
    working = _working_folder(pid, view)
    return replace(view, base_folders=_base_folders(process_titles.original_arguments(pid), working, working, view))


def view_after_exec(event: Exec, inherited: View, running: int | None) -> View:
    """Return the view after an exec. A process that is no longer `running` is taken not to have changed folder."""
    view = _files_of(running) if running else None
    if not view or view.mounts == inherited.mounts:
        view = inherited.shared_with(event.pid) if inherited.mounts else View((), _own_mounts())
    working = (running and _working_folder(running, view)) or event.folder
    return View(_base_folders(event.arguments, event.folder, working, view), view.mounts, view.pids_inside)


def _files_of(pid: int) -> View | None:
    mounts = procfs.mounts(pid)
    return View((), mounts, () if mounts == _own_mounts() else (pid,)) if mounts else None


@cache
def _own_mounts() -> tuple[int, ...]:
    return procfs.mounts(os.getpid())


def _working_folder(pid: int, view: View) -> str:
    working = procfs.link(pid, "cwd")
    if working and view.pids_inside:  # under chroot, /proc shows it as we would see it
        return working.removeprefix(procfs.link(pid, "root").rstrip("/")) or "/"
    return working


def _base_folders(arguments: Sequence[str], began_in: str, working: str, view: View) -> tuple[str, ...]:
    """Return the folder of the script that a process runs, if any, and its working folder."""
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


def stable_path(path: str, roots: Sequence[str], base_folders: Sequence[str], root: str = "") -> str:
    """Return `path` relative to a root, else to its git work tree, its top package's parent or a base folder."""
    path = frames.portable_path(os.path.normpath(path) if path.startswith("/") else path, roots)
    if not path.startswith("/"):
        return path
    file = Path(path)
    bases = [folder for folder in file.parents if _exists(f"{root}{folder}/.git")]
    bases += [folder.parent for folder in reversed(file.parents) if _exists(f"{root}{folder}/__init__.py")]
    bases += [home for home in map(Path, base_folders) if home in file.parents and home != home.parent]
    return str(file.relative_to(bases[0])) if bases else path


def _exists(path: str) -> bool:
    try:
        return Path(path).exists()
    except OSError:
        return False
