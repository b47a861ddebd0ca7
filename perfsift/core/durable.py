"""Files that survive a crash. It is apart from the store, as the agent must do without that part's libraries."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

DRAFT_PREFIX = ".draft-"


def write_durably(path: Path, data: bytes) -> None:
    with creating(path) as file:
        file.write(data)


@contextmanager
def creating(path: Path) -> Iterator[IO[bytes]]:
    """A file to fill. Unless that fails, it then appears at `path`, whole and on the disk."""
    make_folder(path.parent)
    draft = path.with_name(DRAFT_PREFIX + secrets.token_hex(8))
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def make_folder(folder: Path) -> None:
    """A file is only as safe from a power cut as the folders above it."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
