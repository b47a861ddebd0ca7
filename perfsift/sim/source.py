"""Writes the call graph as Python source, which is there to be read and diffed, not to be run."""

from itertools import groupby

from perfsift.core.frames import join_frame
from perfsift.sim.program import Function, Program

DECORATORS = ("traced", "memoised", "permission_checked")
DECORATORS_FILE = "travel/common/decorators.py"
DECORATORS_SOURCE = "\n\n".join(
    f"def {name}(function):\n"
    "    def wrapper(*args):\n"
    f"        args[-1].note('{name}', function)\n"
    "        return function(*args)\n\n"
    "    return wrapper\n"
    for name in DECORATORS
)
WRAPPER_FRAMES = {name: join_frame(f"{name}.<locals>.wrapper", DECORATORS_FILE) for name in DECORATORS}

_INDENT = "    "


def file_text(program: Program, path: str) -> str:
    """Empty where the file is gone."""
    if path in program.texts:
        return program.texts[path]
    functions = program.modules[path]
    blocks = ["\n".join(_imports(functions, path))]
    for owner, members in groupby(sorted(functions, key=_owner), _owner):
        definitions = [_definition(function) for function in members]
        blocks += [f"class {owner}:\n" + "\n\n".join(definitions)] if owner else definitions
    return "\n\n\n".join(filter(None, blocks)) + "\n" if functions else ""


def _owner(function: Function) -> str:
    return function.name.rpartition(".")[0]


def _imports(functions: list[Function], path: str) -> list[str]:
    needed = {(DECORATORS_FILE, function.decorator) for function in functions if function.decorator}
    for function in functions:
        needed |= {(callee.file, callee.name.partition(".")[0]) for callee in (*function.calls, *function.routes)}
    return [
        f"from {file.removesuffix('.py').removesuffix('/__init__').replace('/', '.')} import {name}"
        for file, name in sorted(needed)
        if file != path
    ]


def _reference(function: Function) -> str:
    return function.name.replace(".", "().")


def _definition(function: Function) -> str:
    body = list(function.lines)
    if function.recursive:
        body += ["if ctx.inner:", f"{_INDENT}{_reference(function)}(ctx.inner)"]
    calls = [
        line for callee, call in function.calls.items() for line in call.code.format(_reference(callee)).split("\n")
    ]
    body += [function.loop, *(_INDENT + line for line in calls)] if function.loop else calls
    for target in function.routes:
        body += [f"if ctx.is_for('{target.file.split('/')[1]}'):", f"{_INDENT}return {_reference(target)}(ctx)"]
    owner, _, name = function.name.rpartition(".")
    lines = [f"@{function.decorator}"] if function.decorator else []
    lines += [f"def {name}({'self, ' if owner else ''}ctx):", *(_INDENT + line for line in (*body, "return ctx"))]
    return "\n".join(_INDENT + line if owner else line for line in lines)
