"""Recognises CPython in a process by its symbols, whatever the program is called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from perfsift.ebpf.abi import Interpreter
from perfsift.profiler import procfs
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.layouts import LAYOUTS
from perfsift.profiler.procfs import Region

_OTHER_LAYOUTS = {"_Py_DecRefShared": "free-threaded", "_Py_ForgetReference": "reference-tracing"}
_FINAL_RELEASE = 0xF


@dataclass(frozen=True)
class Python:
    """An interpreter, with either the way to read its frames or the reason why there is none."""

    path: str
    version: str
    interpreter: Interpreter | None = None
    unsupported: str = ""


def find_python(pid: int, regions: Sequence[Region], binaries: Binaries) -> Python | None:
    program = procfs.link(pid, "exe")
    # The program comes first, since its copy of a library's variable is the one in use.
    candidates = [r for r in regions if r.path == program] + [r for r in regions if "/libpython" in r.path]
    opened = [(region, binaries.open(pid, region)) for region in candidates]
    files = [(region, binary, binary.shift(region) or 0) for region, binary in opened if binary]

    def address(symbol: str) -> int | None:
        return next((at + shift for _, binary, shift in files if (at := binary.symbols.address_of(symbol))), None)

    cores = [(region.path, binary) for region, binary, _ in files if binary.symbols.address_of("Py_IsInitialized")]
    if not cores:
        return None
    path, core = cores[0]
    known = ", ".join(f"{major}.{minor}" for major, minor in LAYOUTS)
    if core.python_version:
        major, minor, micro, release = core.python_version.to_bytes(4, "big")
        version, layout = f"{major}.{minor}.{micro}", LAYOUTS.get((major, minor))
    else:
        named = re.search(r"python(\d\.\d+)[^/]*$", path)
        version, layout, release = named[1] if named else "before 3.11", None, 0
    runtime, code_type = address("_PyRuntime"), address("PyCode_Type")
    if not layout:
        reason = f"only the frames of CPython {known} can be read"
    elif release >> 4 != _FINAL_RELEASE:
        reason = "a pre-release may lay out its frames differently"
    elif builds := [build for symbol, build in _OTHER_LAYOUTS.items() if address(symbol)]:
        reason = f"a {builds[0]} build lays out its frames differently"
    elif not runtime or not code_type:
        reason = "this build hides the symbols _PyRuntime and PyCode_Type"
    else:
        return Python(path, version, Interpreter(runtime, code_type, layout))
    return Python(path, version, unsupported=reason)
