"""Qualified names from source files, for a sampler that sees only a function's own name and first line."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType

MAX_SOURCE = 1 << 20  # bytes; compiling takes a hundred times as much memory


def qualified_name(name: str, path: str, first_line: int) -> str:
    """Return `Cart.total` for `total`, or the name as it is if the file is gone or lacks that function."""
    try:
        file = Path(path)
        names = _names_in(file, file.stat().st_mtime_ns) if file.is_file() and file.stat().st_size <= MAX_SOURCE else {}
    except (OSError, ValueError):
        return name
    return names.get((name, first_line)) or names.get((name, None), name)


@lru_cache(1024)
def _names_in(file: Path, _modified: int) -> dict[tuple[str, int | None], str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            module = compile(file.read_bytes(), file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last is the parser's for too deep a nesting
        return {}
    names: dict[tuple[str, int | None], str] = {}
    for code in _functions(module):
        names[code.co_name, code.co_firstlineno] = code.co_qualname
        # A name that the file has once needs no line, so it survives edits made since the process read the file.
        if names.setdefault((code.co_name, None), code.co_qualname) != code.co_qualname:
            names[code.co_name, None] = code.co_name
    return names


def _functions(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _functions(constant)
