"""Follows a changed constant or setting to the functions that read it, by its name."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from perfsift.core.model import Change, Edit, Reader
from perfsift.rootcause.edits import MODULE, can_run
from perfsift.rootcause.git import Repository
from perfsift.rootcause.languages import BY_SUFFIX, language_of
from perfsift.rootcause.lock_files import lists_dependencies
from perfsift.rootcause.plain_text import SOURCE_SUFFIXES, text_functions
from perfsift.rootcause.python_source import functions_with, outline
from perfsift.rootcause.syntax import syntax_functions

SOURCES = (*SOURCE_SUFFIXES, *BY_SUFFIX)
_SETTINGS_FILE = re.compile(
    r"\.(?:toml|ya?ml|json[c5]?|ini|cfg|conf|properties|env|tfvars)$|(?:^|/)(?:\.env|Dockerfile)[^/]*$"
)
_ASSIGNED = re.compile(
    r"# ?define (\w+)"
    r"|(?:[\w<>\[\],.*&:]+ )*?[*&]?(?:\w+\.)*([A-Za-z_]\w*)(?:\[\w*\])?(?: ?: ?[^=]+| [a-z][\w.]*)? ?=(?!=)"
)
_ENTRY = re.compile(r"""["']?([A-Za-z_][\w.-]*)["']? ?[:=]""")
_KEYWORD_ENTRY = re.compile(r"""["'](\w+)["']: ([^,{}]+)""")
_IMPORTED = re.compile(r"(?:from (\S+) )?import (\w.*)")
_WORD = re.compile(r"[A-Za-z_]\w*")
_DISTINCTIVE = re.compile(r"[^\W_]_[^\W_]|[a-z][A-Z]|^[A-Z]{5}")  # more than a plain word, which any file may use

_MOST_SETTINGS = 30  # of one file in one commit: more is a rewrite, or data
_MOST_FILES = 25  # that hold a name: with more, it tells nothing
_MOST_BYTES = 1 << 20
_LONGEST_HEAD = 200  # characters of a line, in which the name must stand
_HOPS = 2  # a setting is read into a constant, and that by a function
_FILES_KEPT = 128


class _Name(NamedTuple):
    """A word by which code reaches a changed setting."""

    word: str
    home: str  # the file in which the word is defined
    setting: str
    source: str
    is_local: bool = False  # as an imported name is


class ReaderSearch:
    def __init__(self, repository: Repository) -> None:
        self._repository = repository

    def with_readers(self, changes: Sequence[Change], revision: str) -> list[Change]:
        """Returns the changes, each with the functions of `revision` that read what it set. One search serves all."""
        pending = [set(_changed_names(change)) for change in changes]
        found: list[dict[tuple[str, str], set[tuple[str, str]]]] = [{} for _ in changes]
        for _ in range(_HOPS):
            if not (words := {name.word for names in pending for name in names}):
                break
            files = self._repository.mentions(revision, words, SOURCES)
            for names, readers in zip(pending, found, strict=True):
                derived = set()
                for name in names:
                    for file, function, lines in self._uses(name, files.get(name.word, ()), revision):
                        if function != MODULE:
                            readers.setdefault((name.setting, name.source), set()).add((function, file))
                        else:
                            derived |= {name._replace(word=word, home=file) for word in _assigned(lines) - {name.word}}
                names.clear()
                names |= derived
        return [replace(change, readers=_records(readers)) for change, readers in zip(changes, found, strict=True)]

    def _uses(self, name: _Name, files: Iterable[str], revision: str) -> Iterator[tuple[str, str, list[str]]]:
        """Yields the file, the function and the lines of each use."""
        files = sorted(filter(can_run, files))
        if name.is_local or len(files) > _MOST_FILES:
            files = [file for file in files if file == name.home]
        bare = re.compile(rf"\b{re.escape(name.word)}\b")
        key_or_attribute = re.compile(rf"""["'.]{re.escape(name.word)}\b(?!\()""")
        for file in files:
            content = self._repository.file(revision, self._repository.prefix + file) or b""
            functions = _functions(file, content, name.word) if len(content) <= _MOST_BYTES else {}
            is_imported = any("import " in line and bare.search(line) for line in functions.get(MODULE, ()))
            use = bare if is_imported or file == name.home or _DISTINCTIVE.search(name.word) else key_or_attribute
            for function, lines in functions.items():
                if using := [line.strip() for line in lines if use.search(line)]:
                    yield file, function, using


_outline = lru_cache(_FILES_KEPT)(outline)


def _functions(file: str, content: bytes, word: str) -> Mapping[str, list[str]]:
    """Returns the lines of at least those functions that have the word."""
    if file.endswith(".py") and (subroutines := _outline(content)):
        return functions_with(word, subroutines)
    return _parsed(file, content)


@lru_cache(_FILES_KEPT)
def _parsed(file: str, content: bytes) -> Mapping[str, list[str]]:
    language = language_of(file)
    return syntax_functions(file, language, content) if language else text_functions(file, content)


def _changed_names(change: Change) -> Iterator[_Name]:
    """Yields the constants, imports and keys that a commit sets, or the identifiers in a config change's record."""
    if change.kind == "config":
        keys = filter(_DISTINCTIVE.search, _WORD.findall(f"{change.id} {change.title} {change.description}"))
        yield from (_Name(word, "", key, "") for key in list(keys)[:_MOST_SETTINGS] for word in _spellings(key))
    edits = [edit for edit in change.edits if edit.name == MODULE and not lists_dependencies(edit.file)]
    moved = {line for edit in edits for line in edit.added} & {line for edit in edits for line in edit.removed}
    for edit in edits:
        names = set(_set_by(edit, {*edit.added, *edit.removed} - moved))
        yield from names if len({name.setting for name in names}) <= _MOST_SETTINGS else ()


def _set_by(edit: Edit, lines: set[str]) -> Iterator[_Name]:
    file = edit.file
    if _SETTINGS_FILE.search(file):
        keys = {key for line in lines for key in _ENTRY.findall(line)[:1]}
        yield from (_Name(word, file, key, file) for key in keys for word in _spellings(key))
    elif file.endswith(SOURCES) and edit.kind == "changed":
        old, new = (set(_KEYWORD_ENTRY.findall(" ".join(side))) for side in (edit.removed, edit.added))
        keys = {key for key, _ in old - new} & {key for key, _ in new - old}  # of a dictionary of settings
        yield from (_Name(word, file, word, file) for word in _assigned(lines) | keys)
        old, new = _imports(edit.removed), _imports(edit.added)
        rebound = {word for word, _ in old - new} & {word for word, _ in new - old}
        yield from (_Name(word, file, f"the import of {word}", file, is_local=True) for word in rebound)


def _assigned(lines: Iterable[str]) -> set[str]:
    names = {found[1] or found[2] for line in lines if (found := _ASSIGNED.match(line[:_LONGEST_HEAD]))}
    return {name for name in names if len(name) > 1 and not name.startswith("__")}


def _imports(lines: Iterable[str]) -> set[tuple[str, str]]:
    """Returns each name that Python's imports bind, with what they bind it to."""
    statements = filter(None, map(_IMPORTED.match, lines))
    return {(name.split()[-1], f"{found[1]} {name}") for found in statements for name in found[2].split(", ") if name}


def _spellings(key: str) -> set[str]:
    """Returns the ways in which code names a key: `pool.max-size` is also `max_size`, `MAX_SIZE` and `maxSize`."""
    words = [word for word in re.split("[-_]", key.rpartition(".")[2]) if word]
    snake, camel = "_".join(words), "".join(word.capitalize() if at else word.lower() for at, word in enumerate(words))
    return {word for word in (key, snake, snake.lower(), snake.upper(), camel) if len(word) > 2}


def _records(readers: Mapping[tuple[str, str], set[tuple[str, str]]]) -> tuple[Reader, ...]:
    return tuple(
        Reader(name, file, setting, source, len(functions))
        for (setting, source), functions in sorted(readers.items())
        for name, file in sorted(functions)
    )
