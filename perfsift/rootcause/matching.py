"""Matches what git knows, functions and files, to what the samples know: frames."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from posixpath import basename

import numpy as np

from perfsift.core.findings import Touch
from perfsift.core.frames import call_name, is_python, same_file, split_frame
from perfsift.core.model import Change, Mask

_WORD = re.compile(r"\w+")


def in_repository(frames: Sequence[str], files: Iterable[str]) -> Mask:
    """For each frame, whether its file is one of the repository's."""
    by_name = defaultdict(list)
    for file in files:
        by_name[unicodedata.normalize("NFC", basename(file))].append(file)
    paths = [split_frame(frame)[1] for frame in frames]
    known = {path: any(_is_file(path, file) for file in by_name.get(basename(path), ())) for path in set(paths)}
    return np.array([known[path] for path in paths], bool)


def find_touches(changes: Iterable[Change], frames: Sequence[str]) -> list[Touch]:
    """Each edit with the frames of its subroutine. An edit of code that was never sampled has none."""
    changes, by_name = list(changes), defaultdict(list)
    edited = {call_name(edit.name) for change in changes for edit in change.edits}
    for frame in frames:
        if not edited.isdisjoint(_WORD.findall(frame)) or "" in edited:  # far quicker than taking every frame apart
            by_name[call_name(frame)].append(frame)
    return [
        Touch(change, edit, frame)
        for change in changes
        for edit in change.edits
        for frame in by_name.get(call_name(edit.name), ())
        if _is_subroutine(frame, edit.name, edit.file)
    ]


def _is_subroutine(frame: str, name: str, file: str) -> bool:
    sampled_name, sampled_file = split_frame(frame)
    if is_python(frame):  # py-spy and older interpreters give a method no class
        return _is_file(sampled_file, file) and (name == sampled_name or name.endswith(f".{sampled_name}"))
    # A native frame has its library in place of a file, and only the name is left to go by.
    return _is_file(sampled_file, file) or not (file.endswith(".py") or name == "<module>")


def _is_file(sampled: str, tracked: str) -> bool:
    """A repository's top-level `decoder.py` is not the library's `json/decoder.py`."""
    return same_file(sampled, tracked) and ("/" in tracked or "/" not in sampled or sampled.startswith("/"))
