"""Takes out of a function's name what a compiler or a runtime made up. What tells two functions apart stays."""

import re

from perfsift.core.names.files import is_library

MAX_MANGLED = 4096
_LONGEST_DEMANGLED = 1500

_CLONE = r"\.(?:(?:cold|part|isra|constprop|lto_priv|llvm|localalias|__uniq|specialized)\.\d+)"
_PLAIN_CLONE = re.compile(r"(?:\.(?:cold|localalias|\d+))+$")  # in other languages, these can be names
_ANY_CLONE = re.compile(rf"(?:{_CLONE}|\.(?:cold|localalias|\d+))+$")
_C_NAME = re.compile(r"[a-z_]\w*|\w*_\w*|[^.]*::[^.]*")  # and so not the class of a method that is called `cold`
_ADDRESS = re.compile(r"0[xX][0-9a-fA-F]+|(?=[a-f]*\d)[0-9a-f]{12,16}|\[unknown <\w+>\]")
_RUST_SYMBOL = re.compile(r"_?_(?:ZN[\w$.]*17h[0-9a-f]{16}E|R[CINMXY]\w+)", re.ASCII)
_RUST_ESCAPE = re.compile(r"\$(SP|BP|RF|LT|GT|LP|RP|C|u[2-7][0-9a-f])\$")
_RUST_SIGNS = {"SP": "@", "BP": "*", "RF": "&", "LT": "<", "GT": ">", "LP": "(", "RP": ")", "C": ","}
_BRACKET = re.compile(r"[\[\]]")

# A text that the pattern cannot match without, which is far quicker to look for; the pattern; and what is left of it.
_RULES = [
    (sign, re.compile(pattern), kept)
    for sign, pattern, kept in [
        # Native code
        ("+0x", r"(?<=.)\+0x[0-9a-f]+(?:/0x[0-9a-f]+)?$", ""),
        ("@", r"@(?:plt|@?[A-Z][A-Z_]*_\d[\d._a-z]*|@Base)$", ""),
        ("[clone ", r" \[clone \.[\w.]+\]", ""),
        (".", rf"(?:{_CLONE}(?:\.cold|\.localalias)?)+$", ""),
        ("lambda at ", r"(\(lambda at )(?:[^():]*/)?([^/():]+)(?::\d+)+\)", r"\1\2)"),
        ("absl::lts_", r"(?<=absl::)lts_\d{8}::", ""),
        ("bpf_prog_", r"^(bpf_prog)_[0-9a-f]{16}(?=_)", r"\1"),
        # Rust
        ("::h", r"::h[0-9a-f]{16}\b", ""),
        ("]::", r"(?<=\w)\[[0-9a-f]{12,16}\](?=::)", ""),
        # Go
        (".abi0", r"\.abi0$", ""),
        ("@v", r"@v\d+\.\d+\.\d+(?:-[\w.-]*?[0-9a-f]{12})?(?:\+incompatible)?", ""),
        # The JVM's lambdas, hidden classes, proxies and accessors
        ("$$Lambda", r"(\$\$Lambda)(?:\$(?:\d+|_))?(?:[/.+_](?:0x[0-9a-f]+|\d[0-9A-Fa-f]*))?(?![\w$])", r"\1"),
        ("LambdaForm$", r"(LambdaForm\$[A-Z]+)\d*(?:[/.]\d+\b)?", r"\1"),
        ("0x", r"(?<=[\w>])(?:[/.+:]| at )0x[0-9a-f]{8,16}\b", ""),  # also Ruby's and Python's nameless objects
        ("$Proxy", r"(?<![\w$])(\$Proxy)\d+\b", r"\1"),
        ("jdk", r"\b(jdk[./]proxy)\d+\b", r"\1"),
        ("Accessor", r"\b(Generated(?:Method|(?:Serialization)?Constructor)Accessor)\d+", r"\1"),
        ("$$", r"(?:(?<=CGLIB)|(?<=ByGuice)|(?<=CGLIB\$\$FastClass))\$\$-?[0-9a-f]+(?:_\d+)?\b", ""),
        ("$", r"(\$(?:ByteBuddy|HibernateProxy|HibernateBasicProxy|MockitoMock|auxiliary))\$(?!aux)[^\W_]{6,}", r"\1"),
        ("$accessor$", r"(\$accessor)\$[A-Za-z0-9]{8}\b", r"\1"),
        ("_$$_", r"(_\$\$_(?:jvst|javassist))[0-9a-f]*_[0-9a-f]+", r"\1"),
        (":", r"^([\w$/]+(?:\.[\w$<>]+)+):\d+$", r"\1"),  # a method with its line
        # .NET: a method's place in its class, and its tier. A lambda's place in its method stays
        (">d__", r"(?<=>d__)\d+", ""),
        (">b__", r"(?<=>b__)\d+_(?=\d)", ""),
        (">g__", r"(>g__\w+\|)\d+_(?=\d)", r"\1"),
        ("c__DisplayClass", r"(?<=c__DisplayClass)\d+(?=_\d)", ""),
        (")[", r"(?<=\))\[(?:PreJIT|ReadyToRun|QuickJitted|MinOptJitted|(?:Optimized|Instrumented|Tier)\w*)\]$", ""),
        # Node
        (":L#", r":L#\d+(?::C#\d+)?", ""),
        # IPython
        ("<cell line: ", r"^<cell line: \d+>$", "<module>"),
        # Rails compiles each template to a method
        ("__", r"(_(?:erb|haml|slim|j?builder))_{2,3}\d+_\d+\b", r"\1"),
    ]
]


def normal_function(name: str, file: str) -> str:
    """Empty for an address. The `file` helps to tell native code."""
    for sign, pattern, kept in _RULES:
        if sign in name:
            name = pattern.sub(kept, name)
    if "." in name and (clone := _PLAIN_CLONE.search(name)) and _C_NAME.fullmatch(name, 0, clone.start()):
        is_native = is_library(file) if file else clone[0] == ".cold"
        name = name[: clone.start()] if is_native else name
    if _RUST_SYMBOL.fullmatch(name):
        name = _demangled(name)[:_LONGEST_DEMANGLED]
    if "$" in name and "::" in name and _RUST_ESCAPE.search(name):  # a demangler for C++ leaves these
        name = re.sub(r"(^|::)_(?=\$)", r"\1", name).replace("..", "::")
        name = _RUST_ESCAPE.sub(lambda found: _RUST_SIGNS.get(found[1]) or chr(int(found[1][1:], 16)), name)
    if "[go.shape." in name:
        name = _without_shapes(name)
    return "" if _ADDRESS.fullmatch(name) else name


def symbol_name(symbol: str) -> str:
    """The name for an entry of a symbol table. C++ and Rust names lose their parameters, which an edit would change."""
    name = _ANY_CLONE.sub("", symbol.partition("@")[0]) if "." in symbol or "@" in symbol else symbol
    return _demangled(name) if name.startswith(("_Z", "_R")) else name


def _demangled(symbol: str) -> str:
    if len(symbol) > MAX_MANGLED:
        return symbol
    import multi_demangle  # type: ignore[import-untyped]  # only now, for its memory

    return str(multi_demangle.demangle_symbol(symbol, multi_demangle.DemangleOptions.name_only()))


def _without_shapes(name: str) -> str:
    """Go's generic code as its runtime names it: `Map[...]`. The shapes hold brackets of their own."""
    start, depth = name.index("[go.shape."), 0
    for bracket in _BRACKET.finditer(name, start):
        if not (depth := depth + (1 if bracket[0] == "[" else -1)):
            return f"{name[:start]}[...]{name[bracket.end() :]}"
    return name
