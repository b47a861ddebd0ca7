"""Recognises CPython in a process by its symbols, whatever the program is called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from perfsift.ebpf.abi import Interpreter, Layout
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries, Binary
from perfsift.profiler.instructions import END_OF_MEMORY
from perfsift.profiler.layouts import LAYOUTS, PUBLISHED, VERSIONS, published_layout
from perfsift.profiler.procfs import Region

_NEW_IN = {(3, 10): "PyIter_Send", (3, 9): "PyCMethod_New"}  # before 3.11 no variable holds the version
_FINAL_RELEASE = 0xF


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
    """Looks in the program, in libpython and in the suspects. To read every library would take too long."""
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


def _identify(core: Binary, path: str) -> tuple[str, Layout | str]:
    """The version, and its layout or the reason why that is not known."""
    unknown = "only the frames of CPython {}.{} to {}.{} can be read".format(*VERSIONS[0], *VERSIONS[-1])
    hexversion = int.from_bytes(core.variables.get("Py_Version", b"")[:4], "little")
    if hexversion:
        major, minor, micro, release = hexversion.to_bytes(4, "big")
        version, text = (major, minor), f"{major}.{minor}.{micro}"
        if version not in VERSIONS:
            return text, unknown
        if release >> 4 != _FINAL_RELEASE:
            return text, "a pre-release may lay out its frames differently"
    elif versions := [version for version, symbol in _NEW_IN.items() if core.symbols.address_of(symbol)]:
        version, text = versions[0], "{}.{}".format(*versions[0])
        if core.symbols.address_of("PyType_GetQualName"):  # new in 3.11
            return "3.11 or later", "this build hides the symbol Py_Version"
    else:
        named = re.search(r"python(\d\.\d+)[^/]*$", path)
        return named[1] if named else "before 3.9", unknown
    if version in PUBLISHED:
        layout = published_layout(version, hexversion, core.variables.get("_PyRuntime", b""))
        return text, layout or "the offsets that this build publishes make no sense"
    if core.symbols.address_of("_Py_ForgetReference"):
        return text, "a reference-tracing build lays out its frames differently"
    return text, LAYOUTS[version]
