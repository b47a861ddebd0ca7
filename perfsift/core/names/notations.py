"""Finds the name and the file in the ways that profilers write a frame."""

import re
from collections.abc import Sequence

from perfsift.core.frames import UNKNOWN, portable_path, split_frame

GENERATED = "[jit]"  # stands for the file of code that a perf map names

_LINE = r"(?::\d{1,9}){1,2}"
_SOURCE = r"\.(?:py[xw]?|rb|rake|ru|erb|haml|slim|[cm]?[jt]sx?|php|rs|go|java|kt|scala|cs|lua|exs?|[ch](?:pp|c)?)"
_SCRIPT = r"(?:file://|node:|/|[A-Za-z]:\\).*?|\S+?\.[cm]?[jt]sx?|evalmachine\.<anonymous>"
_TIER = re.compile(r"(?:LazyCompile|Function|InterpretedFunction|Script|Eval|JS):(?!:)[~*^+]?'?")
_IN_SCRIPT = re.compile(rf"(?!RegExp[:.])(?:(?P<name>.*?) )??(?P<file>{_SCRIPT})(?:{_LINE})?")
_LAST_LINE = re.compile(rf"{_LINE}$")
_PERF_MAP = re.compile(r"(?:.*/)?(?:perf-\d+\.map|jitted-\d+-\d+\.so)")
# async-profiler's marks for compiled, inlined and interpreted code, and a suffix as LLVM's demangler writes it
_COMPILED_AS = re.compile(r"_\[[ji01]\]$| \(\.(?:llvm|cold|part|isra|constprop|__uniq)\b[\w.]*\)$")

# Each with a text that it cannot match without, which is far quicker to look for.
_NOTATIONS = [
    (sign, re.compile(pattern))
    for sign, pattern in [
        (" - ", rf"(?P<name>.+) - (?:\(unknown\)|unknown)(?:{_LINE})?(?P<file>)"),  # rbspy's C functions
        (" - ", rf"(?P<file>\S*?|[^:]+{_SOURCE}|<[^>]+>){_LINE} - (?P<name>.+)"),  # Pyroscope
        # rbspy
        (
            " - ",
            rf"(?P<name>.{{1,200}}?) - (?P<file>[^:]+(?=:\d)|.+{_SOURCE}|/[^:]+|<internal:.+>)(?:{_LINE})?",
        ),  # rbspy
        ("py::", r"py::(?P<name>[^:]+):(?P<file>[/<.\w].*)"),  # python -X perf
        (":", rf"(?P<file>[^ :]+{_SOURCE}|file://[^:]+|node:[^:]+|):(?P<name>[^:].*):\d+"),  # Pyroscope's Node, Austin
        (":", rf"[~*]?(?:(?P<name>[^/]*?) )?(?P<file>node:\S+?|\S+{_SOURCE}){_LINE}"),  # 0x, phpspy
        (":", rf"(?P<name>[^\s(]+)\((?P<file>\w+{_SOURCE}){_LINE}\)"),  # Java's stack traces
        (" /", r"(?P<name>(?:[gs]et )?\S+) (?P<file>/\S+\.[cm]?js)"),
        ("`", r"(?P<file>[\w.+-]+)`(?P<name>[^\d].*)"),  # DTrace
        (".so", r"(?P<name>)\[?(?P<file>(?:/[^\s:]*/)?[\w+-]+(?:[.-]\d[\w.-]*?)?\.so(?:\.\d+)+|/\S+\.so)\]?"),
        (".so", r"(?P<name>)\[(?P<file>\S+\.so)\]"),
        (".so", r"(?P<name>)(?P<file>(?:lib|ld-)[\w+-]+(?:\.\d+)*\.so)"),
    ]
]


def name_and_file(frame: str, roots: Sequence[str]) -> tuple[str, str]:
    """A file that was part of the name is shortened by the `roots`, as readers do it with any other."""
    if "_[" in frame or " (." in frame:
        frame = _COMPILED_AS.sub("", frame)
    name, file = (frame, "") if frame.endswith(" - (unknown)") else split_frame(frame)
    if "_[" in name or " (." in name:
        name = _COMPILED_AS.sub("", name)
    if "-" in frame and _PERF_MAP.fullmatch(file or name.strip("[]")):  # it is named after the process
        name, file = (name, GENERATED) if file else (UNKNOWN, "")
    if not (found := _notation(name, file)):
        return (_LAST_LINE.sub("", name).strip() if file == GENERATED else name), file
    name, inner = found
    return name, portable_path(inner, roots) if inner and file in ("", GENERATED) else file


def _notation(name: str, file: str) -> tuple[str, str] | None:
    if tier := _TIER.match(name):
        name = name[tier.end() :]
    if (tier or file == GENERATED) and (found := _IN_SCRIPT.fullmatch(name)):
        return found["name"] or "(anonymous)", found["file"].removeprefix("file://")
    if tier:
        return _LAST_LINE.sub("", name).strip(), ""
    for sign, notation in _NOTATIONS:
        if sign in name and (found := notation.fullmatch(name)):
            inner = found["file"].removeprefix("file://")
            if file in ("", GENERATED) or inner.rpartition("/")[2] == file.rpartition("/")[2]:
                return "(anonymous)" if found["name"] is None else found["name"], inner
    return None
