"""Compares two versions of a Python file, function by function, as the interpreter sees them."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from importlib.util import decode_source

from perfsift.core.model import Edit
from perfsift.rootcause.edits import MODULE, edit_between

# Each subroutine's own source, by `co_qualname`, with `pass` for the functions inside it. A name may be defined twice.
Outline = Mapping[str, Sequence[str]]

_Function = ast.FunctionDef | ast.AsyncFunctionDef
_BLOCKS = ("body", "handlers", "cases", "orelse", "finalbody")
_BRANCHING = (
    *(ast.If, ast.For, ast.AsyncFor, ast.While, ast.With, ast.AsyncWith),
    *(ast.Try, ast.TryStar, ast.ExceptHandler, ast.Match, ast.match_case),
)
_ONLY_FOR_TYPES = ("typing", "typing_extensions", "__future__")
_FUNCTIONS_KEPT = 1 << 14
_LIKELY_FUNCTION = re.compile(r"^( *)(?:async )?def .*:\n(?:\n*+\1 .*\n)++", re.MULTILINE)
_INDENTED = re.compile(r"\f*[ \t]+(?:@|def\b|async\b)")
_UNPARSABLE = (SyntaxError, ValueError, LookupError, RecursionError, MemoryError)


def outline(source: bytes) -> Outline | None:
    """The file's subroutines, or None if this interpreter cannot parse it.

    It holds text, not trees: text is small to keep, and where it is equal nothing more needs doing.
    """
    try:
        text = decode_source(source)
        tree = _skeleton(text)
    except _UNPARSABLE:
        return None
    lines = text.split("\n")
    found: dict[str, list[str]] = {}

    def add(name: str, scope: ast.AST, start: int, end: int) -> None:
        own: list[str] = []
        texts = found.setdefault(name, [])
        for inner_name, function in _functions(scope, "" if name == MODULE else f"{name}.<locals>."):
            first, last = _first_line(function, lines), function.end_lineno or 0
            own += [*lines[start:first], _indentation(lines[first]) + "pass"]
            start = last
            add(inner_name, function, first, last)
        texts.append("\n".join(own + lines[start:end]))

    add(MODULE, tree, 0, len(lines))
    return found


def python_edits(file: str, old: Outline, new: Outline) -> list[Edit] | None:
    """The subroutines whose code differs, or None if one is beyond the parser. An absent file has an empty outline."""
    try:
        edits = [
            edit_between(name, file, _code(old.get(name)), _code(new.get(name)))
            for name in {**old, **new}
            if old.get(name) != new.get(name)
        ]
    except _UNPARSABLE:
        return None
    return [edit for edit in edits if edit]


def functions_with(word: str, subroutines: Outline) -> dict[str, list[str]]:
    """Returns the lines, a statement on each, of the subroutines whose text has the word."""
    try:
        return {name: _code(texts) or [] for name, texts in subroutines.items() if any(word in text for text in texts)}
    except _UNPARSABLE:
        return {}


def _parse(text: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # such as for invalid escapes, which are not ours to report
        return ast.parse(text)


def _parse_at_any_indentation(text: str) -> list[ast.stmt]:
    match _parse(f"if 1:\n{text}").body if _INDENTED.match(text) else None:
        case [ast.If(body=body)]:
            return body
    return _parse(text).body


def _skeleton(text: str) -> ast.Module:
    """A tree with every function on its right lines, though most without their bodies.

    A commit changes few of a file's functions, and this spares parsing all the others again.
    """
    try:
        return _parse(_LIKELY_FUNCTION.sub(lambda found: _without_body(found[0]), text))
    except SyntaxError:
        return _parse(text)


@lru_cache(_FUNCTIONS_KEPT)
def _without_body(text: str) -> str:
    """A whole function with none inside it, with `pass` on its last line for a body. Any other text as it is."""
    header, _, body = text.partition("\n")
    if "def " in body or "global " in body:
        return text
    try:
        [function] = _parse_at_any_indentation(text)
    except _UNPARSABLE:
        return text
    length = (function.end_lineno or 0) - function.lineno  # comments may follow its last line
    return header + "\n" * length + _indentation(body.lstrip("\n")) + "pass" + "\n" * (text.count("\n") - length)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """The statements of a scope in source order, also those in its loops, branches and handlers."""
    for block in _BLOCKS:
        for statement in getattr(node, block, ()):
            yield statement
            if isinstance(statement, _BRANCHING):
                yield from _statements(statement)


def _functions(scope: ast.AST, prefix: str) -> Iterator[tuple[str, _Function]]:
    """The functions directly in a scope or in its classes, with their qualified names (PEP 3155)."""
    global_names: set[str] = set()
    for statement in _statements(scope):
        if isinstance(statement, ast.Global):
            global_names.update(statement.names)
        elif isinstance(statement, _Function | ast.ClassDef):
            name = statement.name if statement.name in global_names else prefix + statement.name
            if isinstance(statement, ast.ClassDef):
                yield from _functions(statement, f"{name}.")
            else:
                yield name, statement


def _first_line(function: _Function, lines: Sequence[str]) -> int:
    if not function.decorator_list:
        return function.lineno - 1
    line = function.decorator_list[0].lineno - 1
    while line and not lines[line].lstrip().startswith("@"):  # the expression may begin below its `@(`
        line -= 1
    return line


def _indentation(line: str) -> str:
    return line[: len(line) - len(line.lstrip())]


def _code(texts: Sequence[str] | None) -> list[str] | None:
    return None if texts is None else [line for text in texts for line in _normalised(text)]


@lru_cache(_FUNCTIONS_KEPT)
def _normalised(text: str) -> tuple[str, ...]:
    """The lines of a subroutine in one layout, without what does not run."""
    tree = ast.Module(_parse_at_any_indentation(text), [])
    if "u'" in text or 'u"' in text:
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant):
                node.kind = None
    _simplify(tree)
    return tuple(filter(str.strip, ast.unparse(tree).split("\n")))


def _simplify(node: ast.AST) -> None:
    """Takes docstrings and type annotations out of a statement and of those inside it."""
    if isinstance(node, _Function):
        node.returns, given = None, node.args
        for argument in filter(None, (*given.posonlyargs, *given.args, given.vararg, *given.kwonlyargs, given.kwarg)):
            argument.annotation = None
    if hasattr(node, "type_params"):
        node.type_params = []
    # Decorators and base classes, such as those of data classes, make fields out of bare annotations.
    has_fields = isinstance(node, ast.ClassDef) and bool(node.decorator_list or node.bases)
    for block in _BLOCKS:
        if statements := getattr(node, block, None):
            statements[:] = [kept for statement in statements for kept in _what_runs(statement, has_fields)]


def _what_runs(statement: ast.AST, has_fields: bool) -> Sequence[ast.AST]:
    match statement:
        case ast.Pass() | ast.Expr(ast.Constant()):
            return []
        case ast.ImportFrom(module, level=0) | ast.Import([ast.alias(module)]) if module in _ONLY_FOR_TYPES:
            return []
        case ast.If(ast.Name("TYPE_CHECKING") | ast.Attribute(attr="TYPE_CHECKING"), orelse=otherwise):
            return [kept for other in otherwise for kept in _what_runs(other, has_fields)]
        case ast.FunctionDef() | ast.AsyncFunctionDef() if any(map(_is_overload, statement.decorator_list)):
            return []
        case ast.AnnAssign(target, value=value):
            if value is None:
                return [ast.Expr(target)] if has_fields else []
            return [ast.copy_location(ast.Assign([target], value), statement)]
    _simplify(statement)
    return [statement]


def _is_overload(decorator: ast.expr) -> bool:
    return ast.unparse(decorator) in ("overload", "typing.overload", "t.overload")
