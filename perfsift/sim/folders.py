"""Simulations are written only where they can overwrite nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from perfsift.core.errors import InputError


def require_empty(folder: Path) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError("this folder is not empty", "Name a new one.", str(folder))
    except OSError as error:
        raise InputError(f"cannot use it as a folder ({error.strerror})", "Name a new one.", str(folder)) from error


@contextmanager
def new_folder(folder: Path) -> Iterator[None]:
    """Guards the writing of a new or empty folder."""
    require_empty(folder)
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write there ({error.strerror})", "Name another folder.", str(folder)) from error
