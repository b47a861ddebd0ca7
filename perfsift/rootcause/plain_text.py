"""Compares two versions of a file line by line, where there is no parser: settings, and the remaining languages."""

import re
from collections.abc import Sequence
from posixpath import splitext

from perfsift.core.model import Edit
from perfsift.rootcause.edits import MODULE, edit_between

# Strings are matched so that what looks like a comment inside one is kept.
_STRING = r""""(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'"""
_SLASHES = rf"{_STRING}|`[^`]*+`|(?P<comment>(?<![:\\])//.*|/\*(?s:.*?)(?:\*/|\Z))"
_HASH = r"(?<!\S)#(?!!).*"
_DOCSTRING = r"""(?<=\n)[ \t]*+r?(?P<quotes>\"{3}|'{3})(?s:.*?)(?P=quotes)(?=[ \t]*(?:\n|\Z))"""
_LONG_STRING = r"""\"{3}(?s:.*?)\"{3}|'{3}(?s:.*?)'{3}"""

_PYTHON = (".py", ".pyx")
_BRACED = (".cs", ".kt", ".scala", ".swift", ".php")
_SCRIPTS = (".rb", ".pl", ".pm", ".sh")
SOURCE_SUFFIXES = (*_PYTHON, *_BRACED, *_SCRIPTS)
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
_DECLARATION = re.compile(r"^(?:[\w()]+ )*?(?:def|func|fun|function|sub) (?:self\.)?([\w$]+)")
_PYTHON_SCOPE = re.compile(r"(?:async +)?(def|class) +(\w+)")
# `type name(...)`, with no `;` after it and nothing before it that only a statement has.
_C_DECLARATION = re.compile(rf"^{_NOT_A_TYPE}(?:[\w:<>,\[\]*&@]++ )++[*&]*+{_NOT_A_TYPE}([\w:~$]++) ?\([^;]*$")


def text_edits(file: str, old: bytes | None, new: bytes | None) -> list[Edit]:
    """Returns the changed lines without comments, by function where those can be told. None is an absent file."""
    before, after = text_functions(file, old), text_functions(file, new)
    edits = (edit_between(name, file, before.get(name), after.get(name)) for name in {**before, **after})
    return [edit for edit in edits if edit]


def text_functions(file: str, content: bytes | None) -> dict[str, list[str]]:
    """Returns the lines of each function, and of the top level, without comments."""
    return _by_function(file, _code_lines(file, content))


def _by_function(file: str, lines: Sequence[str]) -> dict[str, list[str]]:
    """Returns the lines under the name of the nearest declaration above each, as git finds a hunk's heading."""
    if (suffix := splitext(file)[1]) in _PYTHON:
        return _by_indentation(lines)
    patterns = [_DECLARATION, _C_DECLARATION] if suffix in _BRACED else [_DECLARATION] * (suffix in _SCRIPTS)
    found: dict[str, list[str]] = {}
    name = MODULE
    for line in lines:
        name = next((declared[1] for pattern in patterns if (declared := pattern.match(line[:300]))), name)
        found.setdefault(name, []).append(line)
    return found


def _by_indentation(lines: Sequence[str]) -> dict[str, list[str]]:
    """Returns Python's lines by qualified name. It serves for syntax that this interpreter cannot parse."""
    found: dict[str, list[str]] = {MODULE: []} if lines else {}
    scopes = [(-1, MODULE, "")]  # indentation, subroutine, and the start of the names defined inside
    for line in lines:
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


def _code_lines(file: str, content: bytes | None) -> list[str]:
    """Returns the lines that hold code, without comments and layout."""
    text, suffix = (content or b"").decode("utf-8-sig", "replace").replace("\r\n", "\n"), splitext(file)[1]
    if comments := _COMMENTS.get(suffix):
        text = comments.sub(lambda part: "\n" * part[0].count("\n") if part["comment"] else part[0], f"\n{text}")[1:]
    lines = (line.rstrip() if suffix in _INDENTED else " ".join(line.split()) for line in text.split("\n"))
    return [line for line in lines if line]
