"""Compares two versions of a source file function by function, on tree-sitter's syntax trees."""

import pkgutil
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import tree_sitter
from tree_sitter import Node

from perfsift.core.model import Edit
from perfsift.rootcause.edits import MODULE, edit_between
from perfsift.rootcause.languages import Language, name_parts

_STRINGS = {"string", "string_literal", "raw_string_literal", "interpreted_string_literal", "template_string"}
_FREE_TEXT = {"preproc_arg", "jsx_text"}  # one token to the parser, with layout inside
_CLOSING = {")", "]", "}", ">"}
_TEST_ONLY = {"#[cfg(test)]", "#[test]"}
_NOT_IN_PROFILES = {"prototype", "module", "exports", "this"}  # of JavaScript's `Cart.prototype.total = ...`


@dataclass(frozen=True)
class _Definition:
    """A function, or a file's top level."""

    nodes: Sequence[Node]  # with its attributes and wrappers
    function: Node | None
    scope: tuple[str, ...]  # of the names defined inside it


@dataclass
class _Code:
    """The code of all definitions of one name, such as overloads, apart from the functions inside them."""

    tokens: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    functions: dict[str, list[_Definition]] = field(default_factory=lambda: defaultdict(list))


def syntax_edits(file: str, language: Language, old: bytes | None, new: bytes | None) -> list[Edit]:
    """Returns an edit for each function whose tokens differ, and for the top level. None is an absent file.

    A closure counts as part of the function around it. Functions whose text is unchanged are not walked.
    """
    before, after = _File(file, language, old), _File(file, language, new)
    edits, pending = [], [(MODULE, before.top_level, after.top_level)]
    for name, were, are in pending:
        if _texts(were) == _texts(are):
            continue
        was, now = before.code(were), after.code(are)
        if was.tokens != now.tokens:
            edits.append(edit_between(name, file, was.lines if were else None, now.lines if are else None))
        pending += [(inner, was.functions[inner], now.functions[inner]) for inner in {**was.functions, **now.functions}]
    return [edit for edit in edits if edit]


def syntax_functions(file: str, language: Language, content: bytes) -> dict[str, list[str]]:
    """Returns the lines of each function, and of the top level, without those of the functions inside."""
    source = _File(file, language, content)
    found, pending = {}, [(MODULE, source.top_level)]
    for name, definitions in pending:
        code = source.code(definitions)
        found[name] = code.lines
        pending += code.functions.items()
    return found


class _File:
    def __init__(self, path: str, language: Language, content: bytes | None) -> None:
        self._language, self._module = language, language.module_of(path)
        self._source = (content or b"").decode("utf-8-sig", "replace").replace("\r\n", "\n").encode()
        if language.unparsable:
            self._source = language.unparsable.sub(lambda found: b"".join(found.groups(b"")), self._source)
        root = tree_sitter.Parser(_grammar(language.grammar)).parse(self._source).root_node
        packages = [_text(node.named_children[-1]) for node in root.children if self._is_package(node)]
        self.top_level = [] if content is None else [_Definition([root], None, tuple(packages[:1]))]

    def code(self, definitions: Sequence[_Definition]) -> _Code:
        code = _Code()
        for definition in definitions:
            leaves, end = self._leaves(definition, code.functions), None
            for leaf in leaves:
                token, gap = _token(leaf), b"\n" if end is None else self._source[end : leaf.start_byte]
                if not token:
                    continue
                if b"\n" in gap:
                    code.lines.append(token)
                else:
                    code.lines[-1] += f" {token}" if gap else token
                end = leaf.end_byte
                if token in _CLOSING and code.tokens[-1:] == [","]:  # formatters add and remove trailing commas
                    code.tokens.pop()
                if token != ";" or not self._language.optional_semicolons:
                    code.tokens.append(f'"{token[1:-1]}"' if leaf.type == "string" else token)
        return code

    def _leaves(self, definition: _Definition, functions: dict[str, list[_Definition]]) -> list[Node]:
        """Returns a definition's own tokens in order, and adds the functions directly inside it to `functions`."""
        language, leaves, attributes = self._language, list[Node](), list[Node]()
        stack = [(node, definition.scope) for node in reversed(definition.nodes)]
        while stack:
            node, scope = stack.pop()
            if self._is_idle(node):
                continue
            if node.type == language.attribute:
                attributes.append(node)
                continue
            owned, attributes = attributes, []
            if owned and not _TEST_ONLY.isdisjoint(map(_text, owned)):
                continue
            function, name = self._function(node)
            if function and function != definition.function and (name or not definition.function):
                full = self._qualified(scope, function, name)
                inner_scope = full if language.nests_names and name else scope
                functions[language.separator.join(full)].append(_Definition([*owned, node], function, inner_scope))
                continue
            for attribute in owned:
                leaves += self._leaves(_Definition(attribute.children, attribute, scope), functions)
            if not node.child_count or node.type in _STRINGS:
                leaves.append(node)
                continue
            if node.type in language.scopes:
                parts = name_parts(_text(node.child_by_field_name(language.scopes[node.type])))
                scope += parts[-1:] if node.type == "impl_item" else parts
            stack += [(child, scope) for child in reversed(node.children)]
        return leaves + attributes

    def _is_package(self, node: Node) -> bool:
        return node.type == self._language.package and bool(node.named_child_count)

    def _is_idle(self, node: Node) -> bool:
        if node.type == "export_statement" and (declared := node.child_by_field_name("declaration")):
            node = declared
        if node.type == "import_statement" and _text(node).startswith("import type "):
            return True
        return node.type.endswith("comment") or node.type in self._language.ignored

    def _function(self, node: Node) -> tuple[Node | None, str]:
        """Returns the function that a node is or wraps, if any, and its name in the source, if any."""
        language, name = self._language, ""
        while node.type in language.wrappers:
            children = [child for child in node.named_children if not child.is_extra]
            if not children or (len(children) > 1 and children[0].type == "variable_declarator"):
                return None, ""
            if name_field := language.wrappers[node.type]:
                name = _text(node.child_by_field_name(name_field))
            node = children[-1]
        if node.type not in language.functions:
            return None, ""
        named = node.child_by_field_name(language.functions[node.type])
        if language.functions[node.type] == "declarator":
            name = _declared_name(named)
            return node if name else None, name
        return node, _text(named) or ".".join(part for part in name_parts(name) if part not in _NOT_IN_PROFILES)

    def _qualified(self, scope: tuple[str, ...], function: Node, name: str) -> tuple[str, ...]:
        language = self._language
        if not name:
            return (language.anonymous or MODULE,)
        if language.constructor and (name == language.constructor or function.type.endswith(language.constructor)):
            return (*scope, language.constructor_name) if language.constructor_name else scope or (name,)
        if receiver := re.search(r"(\*?)\s*(\w+)\s*(?:\[.*\])?\s*\)$", _text(function.child_by_field_name("receiver"))):
            return (*scope, f"(*{receiver[2]})" if receiver[1] else receiver[2], name)
        return (*scope, name) if scope or not self._module else (self._module, name)


def _declared_name(declarator: Node | None) -> str:
    """Returns the name in a C or C++ declarator, or nothing where a macro only made the code look like a function."""
    is_function = False
    while declarator and declarator.type.endswith("declarator") and declarator.named_child_count:
        is_function |= declarator.type == "function_declarator"
        declarator = declarator.child_by_field_name("declarator") or declarator.named_children[-1]
    name = " ".join(_text(declarator).split())
    return name.partition("(")[0] if "operator " in name else name if is_function else ""


def _token(leaf: Node) -> str:
    if leaf.type == "preproc_arg":
        return " ".join(re.sub(r"\\\n|\s//[^\"\n]*$", " ", _text(leaf)).split())
    return " ".join(_text(leaf).split()) if leaf.type in _FREE_TEXT else _text(leaf).strip()


def _texts(definitions: Sequence[_Definition]) -> list[bytes | None]:
    return [node.text for definition in definitions for node in definition.nodes]


def _text(node: Node | None) -> str:
    return (node.text or b"").decode(errors="replace") if node else ""


@cache
def _grammar(name: str) -> tree_sitter.Language:
    return tree_sitter.Language(pkgutil.resolve_name(name)())
