"""Reads `labels.json`: for each file of results, the rows at which people saw a change."""

import glob
import json
from pathlib import Path
from typing import Any

from perfsift.core.errors import InputError
from perfsift.core.source import shown
from perfsift.core.text import decode

_SHAPE = 'Write {"FILE": [ROW, ...]}, or one such list for each annotator: {"FILE": [[ROW, ...], [ROW, ...]]}.'


def read_labels(path: Path) -> list[tuple[Path, list[list[int]]]]:
    """Each named file with each annotator's rows. `path` is the labels file or its folder."""
    path = path / "labels.json" if path.is_dir() else path
    try:
        labels = json.loads(decode(path.read_bytes(), str(path)))
    except OSError as error:
        raise InputError(f"cannot read the labels ({error.strerror})", _SHAPE, str(path)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON ({error})", _SHAPE, str(path)) from None
    if not isinstance(labels, dict) or not labels:
        raise InputError("it names no series", _SHAPE, str(path))
    return [(_file(path, name), _annotators(path, name, rows)) for name, rows in labels.items()]


def _annotators(path: Path, name: str, rows: object) -> list[list[int]]:
    nested = isinstance(rows, list) and rows and all(isinstance(own, list) for own in rows)
    annotators: list[Any] = rows if isinstance(rows, list) and nested else [rows]
    if not all(isinstance(own, list) and all(type(row) is int and row >= 0 for row in own) for own in annotators):
        raise InputError(f"the labels of {shown(name)} are not rows counted from 0", _SHAPE, str(path))
    return [sorted(set(own)) for own in annotators]


def _file(path: Path, name: str) -> Path:
    """A name may leave out the file's suffix."""
    try:
        whole = path.parent / name
        found = [whole] if name and whole.exists() else sorted(whole.parent.glob(f"{glob.escape(whole.name)}.*"))
    except (OSError, ValueError):
        found = []
    if len(found := [file for file in found if file != path]) != 1:
        cause = f"{'several files' if found else 'no file'} beside it can be {shown(name)}"
        raise InputError(cause, "Give each file's whole name.", str(path))
    return found[0]
