"""Paths of Python files that do not depend on the folder of a release."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from perfsift import frames
from perfsift.profiler import procfs


def home_folders(pid: int) -> tuple[str, ...]:
    """The folder of the script that a process runs, if any, and its working directory."""
    if not (working := procfs.link(pid, "cwd")):
        return ()
    words = iter(procfs.arguments(pid)[1:])
    for word in words:
        if word in ("-W", "-X"):
            next(words, None)
        elif word.startswith(("-c", "-m")):
            break
        elif not word.startswith("-"):
            script = Path(working, word)
            with suppress(OSError):
                if script.is_file():  # Python names the script as it was given, and its imports by their real folder
                    return os.path.normpath(script.parent), str(script.resolve().parent), working
            break
    return (working,)


def stable_path(path: str, roots: Sequence[str], homes: Sequence[str]) -> str:
    """`path` below a configured root, or else its git work tree, the folder above its package, or one of `homes`."""
    path = frames.portable_path(os.path.normpath(path) if path.startswith("/") else path, roots)
    if not path.startswith("/"):
        return path
    file = Path(path)
    bases = [folder for folder in file.parents if _exists(folder / ".git")]
    bases += [folder.parent for folder in reversed(file.parents) if _exists(folder / "__init__.py")]
    bases += [home for home in map(Path, homes) if home in file.parents and home != home.parent]
    return str(file.relative_to(bases[0])) if bases else path


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False
