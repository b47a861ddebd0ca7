"""Recognises CPython in a process by its symbols, whatever the program is called."""

import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from perfsift.ebpf.abi import END_OF_MEMORY, Interpreter, Layout
from perfsift.ebpf.mappings import Region
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries, Binary
from perfsift.profiler.layouts import PUBLISHED, RECIPES, VERSIONS, published_layout

_FINAL_RELEASE = 0xF
_INTERPRETER = re.compile(r"(^|/)python[\d.]*t?$")


@dataclass(frozen=True)
class Python:
    """An interpreter, with either the way to read its frames or the reason why there is none."""

    path: str
    version: str
    interpreter: Interpreter | None = None
    unsupported: str = ""


def find_python(
    pid: int, regions: Sequence[Region], binaries: Binaries, suspects: Sequence[Region] = ()
) -> Python | None:
    """Return a process's interpreter, if any. Only the program, libpython and `suspects` are read, to save time."""
    program = procfs.link(pid, "exe") or next((r.path for r in regions if r.inode), "")  # it is mostly mapped first
    # The program comes first, since its copy of a library's variable is the one in use.
    candidates = [r for r in regions if r.path == program] + [r for r in regions if "/libpython" in r.path]
    opened = [(region, binaries.open(pid, region)) for region in (*candidates, *suspects)]
    files = [(region, binary, binary.shift(region) or 0) for region, binary in opened if binary]

    def address(symbol: str) -> int | None:
        found = (at + shift for _, binary, shift in files if (at := binary.symbols.address_of(symbol)))
        return next((at for at in found if 0 < at < END_OF_MEMORY), None)

    cores = [(region.path, binary) for region, binary, _ in files if binary.is_python]
    if not cores:
        return None
    path, core = cores[0]
    version, layout = _identify(core, path)
    runtime, code_type = address("_PyRuntime"), address("PyCode_Type")
    if isinstance(layout, str):
        return Python(path, version, unsupported=layout)
    if not runtime or not code_type:
        return Python(path, version, unsupported="this build hides the symbols _PyRuntime and PyCode_Type")
    return Python(path, version, Interpreter(runtime, code_type, layout))


def build_of(core: Binary) -> tuple[int, int, int] | None:
    """Return the arguments for `Probe.put_build`, if this interpreter's frames can be read."""
    version, layout = _identify(core, "")
    runtime, code_type = map(core.symbols.address_of, ("_PyRuntime", "PyCode_Type"))
    if isinstance(layout, str) or not runtime or not code_type:
        return None
    return runtime, code_type, int(version.split(".")[1])


def likely_interpreters(argv: Sequence[str]) -> set[str]:
    """Return the paths of the interpreters that a command, or its script's shebang line, names."""
    words = list(argv)
    with suppress(OSError), Path(shutil.which(argv[0]) or argv[0]).open("rb") as script:
        if (line := script.readline(256)).startswith(b"#!"):
            words += os.fsdecode(line[2:]).split()
    named = {name for word in words for name in (word, *word.split()) if _INTERPRETER.search(name)}
    return set(filter(None, map(shutil.which, named)))


def _identify(core: Binary, path: str) -> tuple[str, Layout | str]:
    """Return the version, and its layout or the reason why that is not known."""
    unknown = "only the frames of CPython {}.{} to {}.{} can be read".format(*VERSIONS[0], *VERSIONS[-1])
    hexversion = int.from_bytes(core.variables.get("Py_Version", b"")[:4], "little")
    if hexversion:
        major, minor, micro, release = hexversion.to_bytes(4, "big")
        version, text = (major, minor), f"{major}.{minor}.{micro}"
        if version not in VERSIONS:
            return text, unknown
        if release >> 4 != _FINAL_RELEASE:
            return text, "a pre-release may lay out its frames differently"
    elif minors := [minor for (minor, _), recipe in RECIPES.items() if _has(core, recipe.symbol)]:
        version, text = (3, minors[-1]), f"3.{minors[-1]}"  # before 3.11 no variable holds the version
        if version >= (3, 11):
            return "3.11 or later", "this build hides the symbol Py_Version"
    else:
        named = re.search(r"python(\d\.\d+)[^/]*$", path)
        return named[1] if named else "before 3.9", unknown
    if version in PUBLISHED:
        layout = published_layout(version, hexversion, core.variables.get("_PyRuntime", b""))
        return text, layout or "the offsets that this build publishes make no sense"
    if core.symbols.address_of("_Py_ForgetReference"):
        return text, "a reference-tracing build lays out its frames differently"
    return text, RECIPES[version[1], False].fixed


def _has(core: Binary, symbol: str) -> bool:
    return bool(symbol and core.symbols.address_of(symbol))
