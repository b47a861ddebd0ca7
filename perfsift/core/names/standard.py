"""Tells the frames of a language's own library, which are never a service's code."""

import re
import sys

from perfsift.core.frames import is_python, portable_path, split_frame

_GO = re.compile(
    r"""(?: archive | bufio | bytes | cmp | compress | container | context | crypto | database | debug | embed
          | encoding | errors | expvar | flag | fmt | go | hash | html | image | index | internal | io | iter | log
          | maps | math | mime | net | os | path | reflect | regexp | runtime | slices | sort | strconv | strings
          | sync | syscall | testing | text | time | unicode | unique | weak
        )(?:/[\w/]+)?\.[^/]*\Z""",
    re.VERBOSE,
)
_JVM = re.compile(r"(?:javax?|jdk|sun|kotlin|scala)[./]")


def is_standard(frame: str) -> bool:
    """Return whether a frame is in the standard library of Python, Go, Node or the JVM's languages."""
    name, file = split_frame(frame)
    if is_python(frame):
        package = portable_path(file).split("/")[0].removesuffix(".py")
        return file.startswith("<frozen ") or package in sys.stdlib_module_names
    if file.endswith((".go", ".s")):
        return bool(_GO.match(name.partition("[")[0]))
    return file.startswith("node:") or bool(_JVM.match(name))
