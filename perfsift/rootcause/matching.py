"""Matches the functions and files that git knows to the frames that the samples know."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from posixpath import basename, dirname, splitext

import numpy as np

from perfsift.core.causes import Touch
from perfsift.core.frames import call_name, is_python, same_file, split_frame
from perfsift.core.model import Change, Edit, Mask
from perfsift.rootcause.edits import MODULE
from perfsift.rootcause.languages import GO, JAVA, JAVASCRIPT, C, Language, language_of, name_parts

_WORD = re.compile(r"\w+")
_GO_CLOSURE = re.compile(r"(?:\.(?:func|gowrap|deferwrap)\d+(?:\.\d+)*|-range\d+|-fm)+$")
_JVM_METHOD = re.compile(r"(?P<outer_class>(?:[a-z_]\w*[./])*[A-Z]\w*?)(?:Kt)?(?:\$[\w$]*)?\.[\w$<]")
_JVM_ENDINGS = (".java", ".kt", ".scala", ".groovy")
_STANDARD_LIBRARY = {"std", "core", "alloc", "__gnu_cxx"}
_BUNDLE = re.compile(r"(?:^|/)(?:dist|build|out|assets|chunks|static|public|\.next)/|bundle|\.min\.")


def in_repository(frames: Sequence[str], files: Iterable[str]) -> Mask:
    """Returns for each frame whether its file, or its class's, is one of the repository's."""
    return np.array([bool(found) for found in source_files(frames, files)], bool)


def source_files(frames: Sequence[str], files: Iterable[str]) -> list[list[str]]:
    """Returns for each frame those of the repository's files that it may be in."""
    by_name = defaultdict(list)
    for file in files:
        by_name[unicodedata.normalize("NFC", basename(file))].append(file)

    @cache
    def of_path(path: str) -> list[str]:
        return [file for file in by_name.get(basename(path), ()) if is_file(path, file)]

    @cache
    def of_class(name: str) -> list[str]:
        paths = [name.replace(".", "/") + ending for ending in _JVM_ENDINGS]
        return [file for path in paths for file in by_name.get(basename(path), ()) if f"/{file}".endswith(f"/{path}")]

    def of_frame(frame: str) -> list[str]:
        name, path = split_frame(frame)
        if path:
            return of_path(path)
        # The JVM's profilers give no file, but a class's name is its path. Those with `$$` are generated.
        method = _JVM_METHOD.match(name)
        return of_class(method["outer_class"]) if method and "$$" not in name else []

    return list(map(of_frame, frames))


def find_touches(changes: Iterable[Change], frames: Sequence[str]) -> list[Touch]:
    """Returns each edit with each frame of its function. An edit of code that was never sampled has none."""
    edits = [(change, edit) for change in changes for edit in change.edits]
    found = frames_of([edit for _, edit in edits], frames)
    return [Touch(change, edit, frame) for (change, edit), its in zip(edits, found, strict=True) for frame in its]


def frames_of(edits: Sequence[Edit], frames: Sequence[str]) -> list[list[str]]:
    """Returns for each edit the frames of its function."""
    last_words = list(map(_last_word, edits))
    words, by_word = set(last_words), defaultdict(list)
    for frame in frames if edits else ():  # looking words up is far quicker than taking every frame apart
        for word in words.intersection(["", *_WORD.findall(frame)]):
            by_word[word].append(frame)
    return [
        [frame for frame in by_word[word] if _runs(frame, edit)] for edit, word in zip(edits, last_words, strict=True)
    ]


def _last_word(edit: Edit) -> str:
    """Returns a word that every frame of the edited function holds."""
    parts = name_parts(edit.name.removesuffix(".<init>")) if language_of(edit.file) else ()
    return parts[-1].lstrip("~") if parts else call_name(edit.name)


def _runs(frame: str, edit: Edit) -> bool:
    """Returns whether the frame is that of the edited function."""
    name, file = split_frame(frame)
    if is_python(frame):  # py-spy and older interpreters give a method no class
        return is_file(file, edit.file) and (edit.name == name or edit.name.endswith(f".{name}"))
    if edit.name != MODULE and (language := language_of(edit.file)):
        if language.anonymous == JAVASCRIPT.anonymous:
            return _runs_script(name, file, edit)
        # A native frame may have its library in place of a file, and then only the name is left to go by.
        has_source = language_of(file) is not None
        if has_source and basename(file) != basename(edit.file):
            return False
        return _is_named(name, edit, language, has_source)
    is_script = edit.file.endswith(".py") or edit.name == MODULE
    return call_name(frame) == call_name(edit.name) and (is_file(file, edit.file) or not is_script)


def _is_named(name: str, edit: Edit, language: Language, has_source: bool) -> bool:
    """Returns whether a compiled function's name in a profile ends with its qualified name in the source."""
    edited = name_parts(edit.name)
    if language is GO:  # profiles have the import path, which ends in the package's name or in its folder's
        folders, _, name = _GO_CLOSURE.sub("", re.sub(r"\[.*\]", "", name)).rpartition("/")
        package, _, function = name.partition(".")
        package = basename(folders) if re.fullmatch(r"v\d+", package) and package not in edit.file else package
        is_package = edit.name.partition(".")[0] in _WORD.findall(package) or package == basename(dirname(edit.file))
        return is_package and name_parts(f".{function}") == edited[1:]
    if language is JAVA:
        name = re.sub(r"^L(?=[a-z]\w*/|[A-Z][a-z])(?=.*::)", "", name)  # a perf map has the class's signature
    if not edited or not (sampled := name_parts(name)):
        return False
    if has_source and edited[-len(sampled) :] == sampled:  # debug information may give the bare name
        return True
    if language is C or (language is JAVA and len(edited) > 2):
        return sampled == edited
    is_library = sampled[0] in _STANDARD_LIBRARY and sampled[0] != edited[0]
    is_method = len(edited) == 1 and len(sampled) > 1 and (sampled[-2][0].isupper() or "::" not in name)
    return sampled[-len(edited) :] == edited and not is_library and not is_method


def _runs_script(name: str, file: str, edit: Edit) -> bool:
    """V8 gives names little qualification, so the file decides: the source, its compiled namesake or a bundle."""
    is_installed = file.startswith("node:") or "node_modules/" in file
    is_source = splitext(basename(file))[0] == splitext(basename(edit.file))[0]
    if is_installed and not same_file(file, edit.file):
        return False
    if JAVASCRIPT.anonymous in (name, edit.name):
        return is_source and name == edit.name
    sampled, edited = name_parts(name), name_parts(edit.name)
    if not sampled or sampled[-1:] != edited[-1:]:
        return False
    return is_source or (edited[-len(sampled) :] == sampled and (not file or bool(_BUNDLE.search(file))))


def is_file(sampled: str, tracked: str) -> bool:
    """A repository's top-level `decoder.py` is not the library's `json/decoder.py`."""
    return same_file(sampled, tracked) and ("/" in tracked or "/" not in sampled or sampled.startswith("/"))
