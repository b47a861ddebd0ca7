"""The languages that are read by syntax tree: for each, its tree-sitter grammar and how profiles name its functions.

To add one, depend on its grammar's package and write a `Language` with the node types of that grammar.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from posixpath import splitext


@dataclass(frozen=True)
class Language:
    grammar: str  # `module:function`
    functions: Mapping[str, str]  # node types, each with the field that holds its name
    scopes: Mapping[str, str] = field(default_factory=dict)  # the same for what qualifies names: classes, namespaces
    # The same for nodes that end in a function and belong to it, as `export const total = () => ...` does.
    wrappers: Mapping[str, str] = field(default_factory=dict)
    package: str = ""  # the node type that qualifies all names of a file
    attribute: str = ""  # the node type that belongs to the item after it
    ignored: Sequence[str] = ()  # node types that do not run, besides comments
    unparsable: re.Pattern[bytes] | None = None  # text that is cut before parsing, but for its groups
    separator: str = "."
    constructor: str = ""  # the node type or the name of one
    constructor_name: str = ""  # in profiles. Empty where it goes by its class
    anonymous: str = ""  # the name in profiles of a function that has none
    nests_names: bool = True  # whether a function qualifies the names inside it
    optional_semicolons: bool = False
    module_of: Callable[[str], str] = lambda path: ""  # what a file's path adds to the names of its free functions


def _rust_module(path: str) -> str:
    *folders, name = splitext(path)[0].replace("-", "_").split("/")
    name = folders[-1] if name == "mod" and folders else name
    return "" if name in ("lib", "main") else name


# Macros that annotate a declaration, and conditions inside a list, make the parser lose track of the class around them.
_PREPROCESSOR = re.compile(
    rb"""(
        \b(?:class|struct)(?=\ [A-Z][A-Z0-9_]{3,}+\ (?!final\b)[A-Za-z_]\w*+\s*+(?:[:{]|final\b))  # class EXPORT Cart
      | (?:\)|\bconst|\boverride|[a-z]_)(?=\s++[A-Z_]*(?:LOCK|GUARDED|EXCLU|REQUIRES|NOEXCEPT|THREAD_SAFETY))
    )\s++[A-Z][A-Z0-9_]*+(?:\([^()]*\))?(?=\s*+[\w;{=])
    | \n\#if.*+((?:\n(?!\#).*+){1,20}+)(?<=,)\n\#endif.*""",
    re.VERBOSE,
)

# cart.(*Cart).Total
GO = Language(
    "tree_sitter_go:language",
    functions={"function_declaration": "name", "method_declaration": "name"},
    package="package_clause",
    optional_semicolons=True,
)
# com.shop.Cart.total
JAVA = Language(
    "tree_sitter_java:language",
    functions={f"{kind}_declaration": "name" for kind in ("method", "constructor", "compact_constructor")},
    scopes={f"{kind}_declaration": "name" for kind in ("class", "interface", "enum", "record")},
    package="package_declaration",
    ignored=("import_declaration",),
    constructor="constructor_declaration",
    constructor_name="<init>",
    nests_names=False,
)
# Cart.total, which V8 often shortens to total
JAVASCRIPT = Language(
    "tree_sitter_javascript:language",
    functions=dict.fromkeys(
        (
            *("function_declaration", "function_expression", "arrow_function", "method_definition"),
            *("generator_function_declaration", "generator_function"),
        ),
        "name",
    ),
    scopes=dict.fromkeys(("class_declaration", "abstract_class_declaration", "class"), "name"),
    wrappers={
        **dict.fromkeys(
            ("export_statement", "expression_statement", "lexical_declaration", "variable_declaration"), ""
        ),
        "variable_declarator": "name",
        "assignment_expression": "left",
        "pair": "key",
        "field_definition": "property",
        "public_field_definition": "name",
    },
    attribute="decorator",
    constructor="constructor",
    anonymous="(anonymous)",
    optional_semicolons=True,
)
TYPESCRIPT = replace(
    JAVASCRIPT,
    grammar="tree_sitter_typescript:language_typescript",
    ignored=(
        *("type_annotation", "type_parameters", "type_arguments", "type_predicate_annotation", "implements_clause"),
        *("interface_declaration", "type_alias_declaration", "ambient_declaration", "accessibility_modifier"),
        *("function_signature", "method_signature", "abstract_method_signature"),
    ),
)
# Cart::total, and cart::parse for a free function
RUST = Language(
    "tree_sitter_rust:language",
    functions={"function_item": "name"},
    scopes={"impl_item": "type", "trait_item": "name", "mod_item": "name"},
    attribute="attribute_item",
    separator="::",
    module_of=_rust_module,
)
# total
C = Language("tree_sitter_c:language", functions={"function_definition": "declarator"})
# shop::Cart::total
CPP = Language(
    "tree_sitter_cpp:language",
    functions={"function_definition": "declarator"},
    scopes=dict.fromkeys(("namespace_definition", "class_specifier", "struct_specifier", "union_specifier"), "name"),
    wrappers={"template_declaration": ""},
    unparsable=_PREPROCESSOR,
    separator="::",
)

BY_SUFFIX = {
    suffix: language
    for suffixes, language in [
        (".go", GO),
        (".java", JAVA),
        (".js .jsx .mjs .cjs", JAVASCRIPT),
        (".ts .mts .cts", TYPESCRIPT),
        (".tsx", replace(TYPESCRIPT, grammar="tree_sitter_typescript:language_tsx")),
        (".rs", RUST),
        (".c", C),
        (".cc .cpp .cxx .h .hh .hpp .hxx", CPP),
    ]
    for suffix in suffixes.split()
}

_TRAIT_IMPL = re.compile(r"<impl (?:.* for )?(.+)>(?=::)|^<(.+?)(?: as .+)?>(?=::)")  # Rust
_OPERATOR = re.compile(r"\boperator\b.*")
_RECEIVER = re.compile(r"\.\(\*?([^()]*)\)(?=\.)")  # Go
_JAVA_LAMBDA = re.compile(r"lambda\$(\w+)\$\d+")
_BRACKETS = re.compile(r"<[^<>]*>|\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}")
_QUALIFIERS = re.compile(r"(?: (?:const|volatile|noexcept))+\b|^(?:new|async|get|set) |&(?:mut )?|\bdyn ")


def language_of(path: str) -> Language | None:
    return BY_SUFFIX.get(splitext(path)[1])


def name_parts(name: str) -> tuple[str, ...]:
    """Splits a function's name, from source or from a profile, into its identifiers, outermost first.

    Parameters and type arguments are dropped, and a closure gets the name of the function around it. So both
    `<shop::Cart<T> as Sum>::total::{{closure}}` and `shop.(*Cart[...]).total` give `shop`, `Cart`, `total`.
    """
    name = _TRAIT_IMPL.sub(lambda found: found[1] or found[2], name[:2000])
    name = _JAVA_LAMBDA.sub(r"\1", _RECEIVER.sub(r".\1", name)).replace("<init>", "new")
    name = re.sub(r"::(?:\{lambda|\$_\d|'lambda).*", "", name)
    name, count = _OPERATOR.sub("operator", name), 1
    while count:
        name, count = _BRACKETS.subn("", name)
    name = _QUALIFIERS.sub("", name).strip().rpartition(" ")[2]  # a return type may come first
    return tuple(part for part in re.findall(r"~?\w+", name) if not part.isdigit())
