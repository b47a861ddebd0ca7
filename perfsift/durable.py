"""Small files that survive a crash, for the parts that must do without the store's libraries."""

import os
from pathlib import Path

DRAFT_PREFIX = ".draft-"


def write_durably(path: Path, data: bytes) -> None:
    """The file appears whole or not at all, and is on the disk when this returns."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        _sync_folder(path.parent.parent)
    draft = path.with_name(DRAFT_PREFIX + path.name[-200:])
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
