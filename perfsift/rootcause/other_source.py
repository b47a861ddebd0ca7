"""Compares two versions of a file that has no parser here: settings, other languages, Python that does not parse."""

import re
from collections import defaultdict
from collections.abc import Sequence
from posixpath import splitext
from typing import NamedTuple

from perfsift.core.model import Edit
from perfsift.rootcause.edits import MODULE, edit_between


class Hunk(NamedTuple):
    old: range  # lines, counted from 0
    new: range
    header: str  # the nearest line above that git takes for the start of a function


# Strings are matched so that what looks like a comment inside one is kept.
_STRING = r""""(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'"""
_SLASHES = rf"{_STRING}|`[^`]*+`|(?P<comment>(?<![:\\])//.*|/\*(?s:.*?)(?:\*/|\Z))"
_HASH = r"(?<!\S)#(?!!).*"
_DOCSTRING = r"""(?<=\n)[ \t]*+r?(?P<quotes>\"{3}|'{3})(?s:.*?)(?P=quotes)(?=[ \t]*(?:\n|\Z))"""
_LONG_STRING = r"""\"{3}(?s:.*?)\"{3}|'{3}(?s:.*?)'{3}"""

_PYTHON = (".py", ".pyx")
_BRACED = ".c .cc .cpp .cxx .h .hpp .cs .go .java .kt .scala .swift .rs .php .js .jsx .mjs .cjs .ts .tsx".split()  # noqa: SIM905
_SCRIPTS = (".rb", ".pl", ".pm", ".sh")
_COMMENTS = {
    suffix: re.compile(pattern)
    for pattern, suffixes in {
        _SLASHES: (*_BRACED, ".css", ".scss", ".proto", ".gradle", ".mod", ".jsonc", ".json5"),
        rf"(?P<comment>{_DOCSTRING}|#.*)|{_LONG_STRING}|{_STRING}": _PYTHON,
        rf"{_STRING}|(?P<comment>{_HASH})": (
            *_SCRIPTS,
            *("", ".yaml", ".yml", ".toml", ".txt", ".in", ".lock", ".conf", ".env", ".properties", ".tf", ".mk"),
        ),
        r"(?P<comment>(?m:^)[ \t]*+[#;].*)": (".ini", ".cfg"),
        rf"{_STRING}|(?P<comment>--.*|/\*(?s:.*?)(?:\*/|\Z))": (".sql",),
        r"(?P<comment><!--(?s:.*?)(?:-->|\Z)|\{#.*?#\})": (".html", ".htm", ".xml", ".j2", ".jinja", ".jinja2"),
    }.items()
    for suffix in suffixes
}
_INDENTED = (*_PYTHON, ".yaml", ".yml")  # where indentation has a meaning

_NOT_A_TYPE = r"(?!(?:if|else|for|while|do|switch|case|catch|return|new|throw|await|yield|go|defer|try|match)\b)"
_DECLARATIONS = [
    re.compile(pattern)
    for pattern in (
        r"^func \(\w* ?\*?(\w+)(?:\[.*?\])?\) (\w+)",  # a method in Go
        r"^(?:[\w()]+ )*?(?:def|func|fn|fun|function\*?|sub) (?:self\.)?([\w$]+)",
        r"^(?:export )?(?:const|let|var) ([\w$]+) = (?:async )?(?:function\b|(?:\(.*\)|\w+) =>)",
    )
]
_PYTHON_SCOPE = re.compile(r"(?:async +)?(def|class) +(\w+)")
# `type name(...)`, with no `;` after it and nothing before it that only a statement has.
_C_DECLARATION = re.compile(rf"^{_NOT_A_TYPE}(?:[\w:<>,\[\]*&@]++ )++[*&]*+{_NOT_A_TYPE}([\w:~$]++) ?\([^;]*$")


def needs_hunks(file: str) -> bool:
    return splitext(file)[1] in (*_BRACED, *_SCRIPTS)


def text_edits(file: str, old: bytes | None, new: bytes | None, hunks: Sequence[Hunk] = ()) -> list[Edit]:
    """The changed lines of code, by the function that git's `hunks` put them in. None is an absent file."""
    before, after = _code_lines(file, old), _code_lines(file, new)
    whole = edit_between(MODULE, file, *(lines and [*filter(None, lines)] for lines in (before, after)))
    if whole is None:
        return []
    edits = []
    if splitext(file)[1] in _PYTHON:
        were, are = _by_indentation(before or ()), _by_indentation(after or ())
        edits = [edit_between(name, file, were.get(name), are.get(name)) for name in {**were, **are}]
    elif needs_hunks(file):
        edits = _hunk_edits(file, before, after, hunks)
    return [edit for edit in edits if edit] or [whole]  # code can be commented out without touching its lines


def _hunk_edits(
    file: str, before: list[str] | None, after: list[str] | None, hunks: Sequence[Hunk]
) -> list[Edit | None]:
    if before is None or after is None:
        hunks = [Hunk(range(len(before or ())), range(len(after or ())), "")]
    removed, gone = _by_function(file, before or [], [(hunk.old, hunk.header) for hunk in hunks])
    added, come = _by_function(file, after or [], [(hunk.new, hunk.header) for hunk in hunks])
    return [
        edit_between(
            name,
            file,
            None if before is None or name in come - gone else removed.get(name, []),
            None if after is None or name in gone - come else added.get(name, []),
        )
        for name in {**removed, **added}
    ]


def _by_indentation(lines: Sequence[str]) -> dict[str, list[str]]:
    """Python's lines by qualified name, which a hunk header lacks. It serves for syntax newer than this interpreter."""
    found: dict[str, list[str]] = {MODULE: []} if lines else {}
    scopes = [(-1, MODULE, "")]  # indentation, subroutine, and the start of the names defined inside
    for line in filter(None, lines):
        code = line.lstrip()
        depth = len(line) - len(code)
        while depth <= scopes[-1][0] and code[0] not in ")]":
            scopes.pop()
        if opened := _PYTHON_SCOPE.match(code):
            _, outer, prefix = scopes[-1]
            name = prefix + opened[2]
            scopes.append((depth, outer, f"{name}.") if opened[1] == "class" else (depth, name, f"{name}.<locals>."))
        found.setdefault(scopes[-1][1], []).append(line)
    return found


def _code_lines(file: str, content: bytes | None) -> list[str] | None:
    """The file's lines without comments and layout. Those that hold no code stay, empty, to keep the numbering."""
    if content is None:
        return None
    text, suffix = content.decode("utf-8-sig", "replace").replace("\r\n", "\n"), splitext(file)[1]
    if comments := _COMMENTS.get(suffix):
        text = comments.sub(lambda part: "\n" * part[0].count("\n") if part["comment"] else part[0], f"\n{text}")[1:]
    return [line.rstrip() if suffix in _INDENTED else " ".join(line.split()) for line in text.split("\n")]


def _by_function(
    file: str, lines: Sequence[str], hunks: Sequence[tuple[range, str]]
) -> tuple[dict[str, list[str]], set[str]]:
    """One side's changed lines by function, and the functions whose declaration is among them."""
    changed: dict[str, list[str]] = defaultdict(list)
    declared = set()
    for numbers, header in hunks:
        name = _declared(file, header) or MODULE
        for line in filter(None, lines[numbers.start : numbers.stop]):
            if inner := _declared(file, line):  # a header knows only of what lies above its hunk
                declared.add(name := inner)
            changed[name].append(line)
    return changed, declared


def _declared(file: str, line: str) -> str | None:
    line = " ".join(line[:300].split())
    patterns = [*_DECLARATIONS, _C_DECLARATION] if splitext(file)[1] in _BRACED else _DECLARATIONS
    return next((".".join(found.groups()) for pattern in patterns if (found := pattern.match(line))), None)
